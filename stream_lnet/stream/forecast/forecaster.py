"""The forecast of a bin for the total, each role and each heavy pair, made without that bin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.forecast import noise, smoothing
from stream_lnet.stream.forecast.calendar import Calendar
from stream_lnet.stream.forecast.contacts import Contacts
from stream_lnet.stream.forecast.measures import measure_bin
from stream_lnet.stream.forecast.noise import UNIT, Peers
from stream_lnet.stream.forecast.periods import WEEK
from stream_lnet.stream.forecast.roles import Roles
from stream_lnet.stream.forecast.series import (
    FAST,
    FREE,
    HISTORY,
    MISSING,
    ROLE_BITS,
    SLOW,
    TOTAL_ROW,
    Keys,
    Measure,
    Rows,
    SeriesTable,
    Values,
    keys_of,
    parts_of,
)
from stream_lnet.stream.forecast.smoothing import CENTRE, HIGH, MOST_MEMORY
from stream_lnet.stream.forecast.turnover import STAY_BINS, Turnover

REVIEW_BINS = 8  # between looks at what peers share, and at which series are idle
BINS_KEPT = 16.0  # for which an idle series is kept, for each event that it has had
KEPT_SECONDS = 2.5 * WEEK  # at most: a weekly job may miss a run
MASS_BINS = 4096.0  # over which those events are forgotten
FIT_BINS = 16.0  # the weight of the fit in the rate of a pair that has never talked

_FIRST_STRAYS = int(keys_of(Measure.STRAYS))  # theirs are the greatest keys

Lift = Callable[
    [NDArray[np.integer], NDArray[np.integer]], Values
]  # the fit's rate of pairs, over that of activity alone


@dataclass(frozen=True)
class Forecast:
    """One step, which is a bin with events or ``bins`` empty ones. Arrays are by row, and in events a bin."""

    index: int
    bins: int
    observed: Values
    expected: Values
    bounds: Values  # (rows, baselines, 3): the least, likeliest and greatest mean
    common: Values  # (measures, baselines)
    usual: Values  # (rows, 4) from the calendar
    turns: NDArray[np.int8]
    active: NDArray[np.bool_]  # the others are dormant: empty, and forecast to be
    lift: Values | None = None  # of the bin's pairs
    explained: float = 0.0  # the events that open incidents add to the total
    added: float = 0.0  # those of them that its forecast includes

    def excess_of(self, keys: Keys, rows: Rows) -> float:
        """Return the events that some series hold beyond their forecast, by pairs or by nodes, whichever is more."""
        sums = np.bincount(parts_of(keys)[0], (self.observed - self.expected)[rows], len(Measure))
        return float(max(sums[Measure.PAIR : Measure.TARGETS], key=abs))


@dataclass
class Forecaster:
    """`forecast` or `forecast_gap` begins a step, and `learn` ends it."""

    undirected: bool
    calendar: Calendar
    turnover: Turnover
    table: SeriesTable = field(default_factory=SeriesTable)
    peers: Peers = field(default_factory=Peers)
    contacts: Contacts = field(default_factory=Contacts)
    roles: Roles = field(default_factory=Roles)

    @classmethod
    def of(cls, width: float, undirected: bool) -> Self:
        return cls(undirected, Calendar.of(width), Turnover(max(WEEK / width, 2 * STAY_BINS)))

    def forecast(
        self, window: Sequence[Bin], slots: int, left_out: float, lift: Lift, zone: tzinfo, pinned: Keys
    ) -> Forecast:
        """Forecast the newest bin of the window, of which ``left_out`` events are in no pair.

        The series with ``pinned`` keys keep their rows.
        """
        bin, table = window[-1], self.table
        total = float(bin.count.sum(dtype=np.float64)) + left_out
        if not self.contacts.bins % REVIEW_BINS:
            size, kept = len(table), table.compact()
            if kept is not None:
                self.calendar.keep(kept, size)
        self.peers.see(bin.count)
        self.contacts.meet(bin, slots)
        self.roles.grow(slots)
        roles = self.roles
        self.turnover.see(bin, self.contacts.first_seen, window[-STAY_BINS:][0].index, roles.role_of, roles.pooled)
        if not len(table):
            self._admit(keys_of([Measure.TOTAL]), np.ones(1), bin.index, pinned, lift)
        self._review_roles(window, total, zone)
        lifts = lift(bin.source, bin.target)
        keys, values = measure_bin(roles.of_bin(bin, self.undirected), slots, self.undirected)
        straying, weights = self._first_contacts(bin, lifts)
        strays = np.bincount(straying, weights) if len(straying) else weights
        if len(odd := strays.nonzero()[0]):
            keys, values = np.concatenate([keys, keys_of(Measure.STRAYS, odd)]), np.concatenate([values, strays[odd]])
        rows = table.find(keys)
        if len(new := (rows == MISSING).nonzero()[0]):
            chosen, given = self._admit(keys[new], values[new], bin.index, pinned, lift)
            rows[table.keys[rows] != keys] = MISSING  # the lightest made room, be they in this bin or not
            rows[new[chosen]] = given
        observed = np.zeros(len(table) + 1)  # the last place is for what is missing
        observed[rows], observed[TOTAL_ROW] = values, total
        forecast = self._step(bin.index, 1, observed[:-1], zone, not left_out, lifts)
        self._allow_for_first_contacts(forecast, straying, pinned)
        return forecast

    def allow_for(self, forecast: Forecast, rows: Rows, judged: bool) -> Forecast:
        """Return a forecast in which the total is learned without what these series have gained or lost.

        If it is to be ``judged``, that is added to what it should hold.
        """
        excess = forecast.excess_of(self.table.keys[rows], rows) * bool(forecast.observed[TOTAL_ROW])
        added = max(excess, -forecast.bounds[TOTAL_ROW, :, CENTRE].min()) * judged
        forecast.bounds[TOTAL_ROW] += added
        forecast.expected[TOTAL_ROW] += added
        self.table.expected[(self.table.steps - 1) % HISTORY, TOTAL_ROW] = forecast.expected[TOTAL_ROW]
        return replace(forecast, explained=excess, added=added)

    def forecast_gap(self, index: int, bins: int, zone: tzinfo) -> Forecast:
        """Forecast empty bins as one step."""
        return self._step(index, bins, np.zeros(len(self.table)), zone, True, None)

    def learn(self, forecast: Forecast, trust: Values, bin: Bin | None, pinned: Keys) -> None:
        """End a step. ``trust`` is by row, as `smoothing.learn` takes it."""
        table, step, observed = self.table, forecast, forecast.observed
        if step.added or step.explained:
            observed = observed.copy()
            step.bounds[TOTAL_ROW] -= step.added
            observed[TOTAL_ROW] = max(observed[TOTAL_ROW] - step.explained, 0)
        smoothing.learn(
            *(table.rows, step.active, self.peers.table, step.usual, step.turns, step.bounds, step.common),
            *(observed, trust, float(step.bins)),
        )
        scaled, rises, end = np.zeros(len(table)), np.zeros(len(self.peers.table)), step.index + step.bins
        smoothing.take_stock(
            table.rows, step.observed, step.bounds, trust, step.bins, end, float(self.calendar.period), scaled, rises
        )
        if bin is None or step.lift is None:
            return
        self.calendar.record(step.index, scaled)
        self.peers.see_rises(rises, len(bin.count))
        self.contacts.learn(bin, step.lift, self.undirected)
        if self.contacts.bins < HISTORY or not self.contacts.bins % REVIEW_BINS:
            self.peers.measure(table.rows)
        if not self.contacts.bins % REVIEW_BINS:
            self._release_idle(pinned)

    def relearn(self, rows: Rows | NDArray[np.bool_], former: bool = False) -> None:
        """Take the levels of these series from the present bin on. With ``former``, a return will be no news."""
        series = self.table.rows
        if former:
            self.expect_return(rows)
        series["memory"][rows] = series["run_length"][rows] = 0

    def adopt(self, forecast: Forecast, rows: Rows) -> None:
        """Take an incident's series as the new normal, and the total, which was learned without them, too."""
        total, usual = self.table.rows[TOTAL_ROW], forecast.expected[TOTAL_ROW] - forecast.added
        if TOTAL_ROW not in rows and usual > 0:
            total["former"] = total["level"][SLOW] if np.isnan(total["former"]) else total["former"]
            total["former_bins"] = 0
            total["level"] *= max(1 + forecast.excess_of(self.table.keys[rows], rows) / usual, 0)
        self.relearn(rows, former=True)

    def expect_return(self, rows: Rows | NDArray[np.bool_]) -> None:
        """Let the present level of these series be no surprise, whatever they learn meanwhile."""
        series = self.table.rows
        level = series["level"][rows, SLOW]
        series["former"][rows] = np.where(level >= self.peers.unit, level, series["former"][rows])
        series["former_bins"][rows] = 0

    def expected_sent(self, since: int, slots: int) -> Values:
        """Return by slot the events that a node was forecast to send from bin ``since`` on, or NaN."""
        measure, node, _ = parts_of(self.table.keys)
        rows = np.flatnonzero(measure == Measure.SENT)
        rows, sent = rows[~self.roles.pooled[node[rows]]], np.full(slots, np.nan)
        bins, _, expected = self.table.history(rows)
        if bins[0] <= since:
            sent[node[rows]] = expected[bins >= since].sum(0)
        return sent

    def nodes_in_use(self) -> Keys:
        """Return the slots that series are named after. They must outlast the idle hours of a nightly job."""
        _, first, second = parts_of(self.table.keys[self.table.keys != FREE][1:])
        return np.concatenate([first, second])

    def forget(self, slots: NDArray[np.integer]) -> None:
        """Drop evicted nodes, whose slots will be reused."""
        _, first, second = parts_of(self.table.keys)
        self.table.release(np.flatnonzero(np.isin(first, slots) | np.isin(second, slots)))
        self.contacts.forget(slots)
        self.roles.forget(slots)
        self.turnover.forget(slots)

    def _step(
        self, index: int, bins: int, observed: Values, zone: tzinfo, whole: bool, lift: Values | None
    ) -> Forecast:
        rows, peers = self.table.rows, self.peers.table
        active, usual, turns, bounds = self._predict(index + bins - 1, observed, zone)
        common, expected = np.ones((len(peers), 2)), np.zeros(len(rows))
        smoothing.common_factors(rows, active.nonzero()[0], peers, observed, bounds, common)
        smoothing.widen(rows, active, bounds, common, observed[TOTAL_ROW], whole, expected)
        self.table.record(index, *((observed, expected) if bins == 1 else (observed * bins, expected * bins)))
        return Forecast(index, bins, observed, expected, bounds, common, usual, turns, active, lift)

    def _predict(self, index: int, observed: Values, zone: tzinfo) -> tuple[NDArray[Any], ...]:
        """Return for a bin the active series, their calendar and its turns, and the bounds that each has alone."""
        rows, peers = self.table.rows, self.peers.table
        active, bounds = np.zeros(len(rows), bool), np.zeros((len(rows), 2, 3))
        smoothing.find_active(rows, peers, observed, active)
        usual, turns = self.calendar.usual(index, rows, zone, active)
        smoothing.predict(rows, active, peers, usual, turns, bounds)
        return active, usual, turns, bounds

    def _first_contacts(self, bin: Bin, lifts: Values) -> tuple[NDArray[np.int32], Values]:
        """Return the role that made each of a bin's first contacts, and how far its affinity is below the average."""
        if not len(pairs := self.contacts.strangers(bin).nonzero()[0]):
            return bin.source[:0], lifts[:0]
        ends = self.roles.role_of.take(bin.source.take(pairs)), self.roles.role_of.take(bin.target.take(pairs))
        ends = (np.minimum(*ends), np.maximum(*ends)) if self.undirected else ends
        new, sides = (self.table.find(keys_of(Measure.PAIR, *ends)) == MISSING).nonzero()[0], 1 + self.undirected
        weights = np.maximum(1 - lifts.take(pairs.take(new)), 0)
        return np.concatenate([end.take(new) for end in ends[:sides]]), np.concatenate([weights] * sides)

    def _allow_for_first_contacts(self, forecast: Forecast, roles: NDArray[np.int32], pinned: Keys) -> None:
        """Let a node stray as often as it makes first contacts at all, and count those of ``roles``.

        Which of them are unlikely changes with each refit, and a series that has no row cannot tell how many were.
        """
        keys = self.table.keys
        if len(rows := (keys >= _FIRST_STRAYS).nonzero()[0]):
            usual = self.contacts.usual_first_contacts((keys[rows] - _FIRST_STRAYS) >> ROLE_BITS)
            usual = usual[:, None] * np.maximum(forecast.common[Measure.STRAYS], 1)
            forecast.bounds[rows, :, HIGH] = np.maximum(forecast.bounds[rows, :, HIGH], usual)
        if len(pinned):
            roles = roles[~np.isin(keys_of(Measure.STRAYS, roles), pinned)]
        self.contacts.count_first_contacts(roles)

    def _admit(self, keys: Keys, values: Values, index: int, pinned: Keys, lift: Lift) -> tuple[Rows, Rows]:
        """Start series from what the contacts remember of them. A pair that never talked starts from the fit."""
        table, contacts = self.table, self.contacts
        units = self.peers.table[parts_of(keys)[0], UNIT]
        kept = table.find(np.append(pinned, keys_of(Measure.TOTAL)))
        chosen, rows = table.admit(keys, values / units, kept[kept != MISSING])
        self.calendar.clear(rows)
        (measure, first, second), units = parts_of(keys[chosen]), units[chosen]
        side = ((measure == Measure.RECEIVED) | (measure == Measure.SOURCES)).astype(np.intp)
        past = contacts.nodes[side, first] + self.undirected * contacts.nodes[1 - side, first]
        pairs = np.flatnonzero(measure == Measure.PAIR)
        past[pairs] = contacts.pair_counts(first[pairs], second[pairs])
        past[(measure == Measure.STRAYS) | (measure == Measure.TOTAL)] = 0
        events = contacts.rate(past) / self.peers.unit
        memory = min(contacts.bins, MOST_MEMORY)
        if memory and len(pairs):
            ends = contacts.rate(contacts.nodes[0, first[pairs]]) * contacts.rate(contacts.nodes[1, second[pairs]])
            fitted = ends * lift(first[pairs], second[pairs]) / contacts.rate(contacts.totals[0]) / self.peers.unit
            events[pairs] += np.minimum(fitted, 1) * FIT_BINS / (FIT_BINS + memory)
        series = table.rows
        series["born"][rows], series["memory"][rows], series["scale"][rows] = index, memory, 1
        series["mass"][rows], series["level"][rows] = past[:, -1] / self.peers.unit, (events * units)[:, None]
        series["former"][rows] = series["own_basis"][rows] = np.nan
        series["lead"][rows], series["presence"][rows] = SLOW, np.minimum(events, noise.RECURRING)
        series["shared_basis"][rows] = series["shared_basis"][TOTAL_ROW] if memory else np.nan
        return chosen, rows

    def _release_idle(self, pinned: Keys) -> None:
        rows = self.table.rows
        rows["mass"] *= 1 - REVIEW_BINS / MASS_BINS
        longest = max(KEPT_SECONDS / self.calendar.width, 2 * HISTORY)
        idle = rows["idle"] > np.minimum(HISTORY + BINS_KEPT * rows["mass"], longest)
        if not idle.any():
            return
        idle[(kept := self.table.find(pinned))[kept != MISSING]] = False
        # The count of a node's partners lives as long as that of its events.
        measure, node, _ = parts_of(rows["key"][found := idle.nonzero()[0]])
        partners = (measure == Measure.TARGETS) | (measure == Measure.SOURCES)
        events = self.table.find(keys_of(measure[partners] + Measure.SENT - Measure.TARGETS, node[partners]))
        idle[found[partners]], idle[TOTAL_ROW] = idle[events] | (events == MISSING), False
        self.table.release(np.flatnonzero(idle))

    def _review_roles(self, window: Sequence[Bin], total: float, zone: tzinfo) -> None:
        table, made = self.table, list[Values]()

        def load(roles: Rows) -> tuple[float, float]:
            if not made:
                made.append(self._predict(window[-1].index, np.zeros(len(table)), zone)[-1][:, FAST, CENTRE])
            rows = table.find(keys_of([[Measure.SENT], [Measure.RECEIVED]], roles).ravel())
            rows, means = rows[rows != MISSING], made[0]
            if not means[rows].any() or not means[TOTAL_ROW]:
                return 0.0, 1.0
            variance = np.average(
                table.rows["squares"][rows, FAST] / (table.rows["weight"][rows] + 1), weights=means[rows]
            )
            return means[rows].sum() * total / means[TOTAL_ROW], variance + noise.LEAST_SPREAD**2

        if self.roles.review(window, self.contacts.first_seen, self.peers.unit, load, self.undirected):
            self._pool()

    def _pool(self) -> None:
        """Rename the series of roles that were pooled. Of those that coincide, the heaviest takes over the others."""
        table, series = self.table, self.table.rows
        used = np.flatnonzero(table.keys != FREE)[1:]
        measure, *ends = parts_of(table.keys[used])
        first, second = (self.roles.role_of[end] for end in ends)
        if self.undirected:
            first, second = np.minimum(first, second), np.maximum(first, second)
        keys = keys_of(measure, first, np.where(measure == Measure.PAIR, second, 0))
        order = np.lexsort((-series["mass"][used], keys))
        _, starts, group = np.unique(keys[order], return_index=True, return_inverse=True)
        rows = used[order]
        heirs = rows[starts][group]
        adding = (rows != heirs) & (measure[order] <= Measure.RECEIVED)
        givers, takers, grown = rows[adding], heirs[adding], np.unique(heirs[adding])
        before = series["level"][grown, SLOW] + 1e-3 * self.peers.unit
        for column in (series["level"], series["mass"], table.observed.T, table.expected.T):
            np.add.at(column, takers, column[givers])
        factor = (series["level"][grown, SLOW] + 1e-3 * self.peers.unit) / before
        series["scale"][grown] *= factor
        for name in ("own_basis", "pearson"):
            series[name][grown] *= factor[:, None]
        series["run_length"][grown], series["former"][grown] = 0, np.nan
        if table.is_full:  # some replicas may have had no series, so the sums fall short
            self.relearn(np.concatenate([grown, used[keys != table.keys[used]]]))
        table.rename(used, keys)
        table.release(rows[rows != heirs])
