"""One open incident: its series, their counts since it began, and whether they have recovered."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert
from stream_lnet.stream.forecast import noise
from stream_lnet.stream.forecast.periods import WEEK
from stream_lnet.stream.forecast.series import (
    MEASURE_SHIFT,
    MISSING,
    Keys,
    Measure,
    Rows,
    SeriesTable,
    Values,
    parts_of,
)
from stream_lnet.stream.forecast.smoothing import HIGH, LOW, SETTLED
from stream_lnet.stream.merging import PLAUSIBLE_NATS, Onset, Trace, boundaries, penalty_for
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.scores.series import PART_RATIO, TOTAL_RATIO

LASTING_BINS = 64  # with events, after which an incident is the new normal
SILENCE_PATIENCE = 4  # times as long for something that has stopped, which is seldom meant
LONGEST_SECONDS, FEWEST_BINS = 2 * WEEK, 8  # or this long, by when the calendar has learned it anyway
CHECK_UPS = (1, 2, 4, 10)  # ages at which an incident is looked at again
WORSE = 4.0  # times as far from the forecast, which is worth a message
CALM_BINS = 3  # before an incident is over: a fault that flaps is one incident
LEADERS = 8  # the series with the highest scores, which say whether it is over
SELDOM = 0.375  # the presence of a job: nine hours a day, at most
OFF_DUTY = 0.25  # of what a job's series should have while it runs

MEMBER = np.dtype(
    [
        ("key", "i8"),
        ("sign", "i1"),  # 0 for a series that is only counted
        ("core", "?"),  # significant by itself
        ("whole", "?"),  # whether its sums reach back to the start
        ("score", "f8"),
        ("observed", "f8"),  # since the start
        ("expected", "f8"),
        ("until_calm", "f8", (2,)),  # the same two, up to the bin in which it seemed over
        ("recent", "f8", (2,)),  # and for a bin of late, while it lasted
        ("silence", "f8", (2,)),  # the bins since its last event, and the events expected in them
    ],
    align=True,
)


@dataclass
class Incident:
    """Times are indices of bins. A change of regime has no members."""

    onset: Onset
    evidence: float
    family: int = -1  # of the test that raised it
    members: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, MEMBER))
    told: Alert | None = None  # its newest message
    age: int = 0  # bins with events since it was raised
    worst: float = 0.0  # the largest log ratio of its leading series at which it was looked at
    missed_routine: bool = False
    recovery: float = 0.0  # the CUSUM of log likelihood ratios of the forecast against the incident
    calm_from: int | None = None
    calm_bins: int = 0

    @property
    def keys(self) -> Keys:
        return self.members["key"]

    @property
    def changed(self) -> NDArray[np.void]:
        """The members that moved, the highest score first."""
        moved = self.members[self.members["sign"] != 0]
        return moved[np.lexsort((-moved["score"], ~moved["core"]))]

    @property
    def nodes(self) -> Keys:
        ends = np.concatenate(parts_of(self.changed["key"])[1:])
        return np.unique(ends[ends >= 0])

    @property
    def is_network_wide(self) -> bool:
        return bool((self.members["core"] & (self.keys == Measure.TOTAL)).any())

    @property
    def is_over(self) -> bool:
        return self.calm_bins >= CALM_BINS and self.recovery >= 2 * PLAUSIBLE_NATS

    def has_lasted(self, width: float) -> bool:
        """Return whether it has become the new normal."""
        patience = SILENCE_PATIENCE if self.told and self.told.pattern == "silent" else 1
        longest = max(LONGEST_SECONDS / width, FEWEST_BINS)
        return self.recovery < PLAUSIBLE_NATS and self.age >= min(patience * LASTING_BINS, longest)

    def has_worsened(self, unit: float) -> bool:
        """Return whether its leading series is now far further from its forecast than when this last held."""
        observed, expected = self.changed["recent"][0]
        zero = unit + 0.01 * expected
        distance = abs(float(np.log((observed + zero) / (expected + zero))))
        worse = bool(self.worst) and distance >= self.worst + np.log(WORSE)
        self.worst = distance if worse or not self.worst else self.worst
        return bool(worse)

    def score(self, step: Step) -> float:
        """Return the standard score of its leading series in this step."""
        forecaster, row = step.forecaster, self.rows(step.forecaster.table)[:1]
        counts = step.forecast.observed[row], step.forecast.expected[row]
        return float(abs(noise.distances(forecaster.table.rows, row, forecaster.peers.table, *counts)[0]))

    def rows(self, table: SeriesTable) -> Rows:
        """Return the rows of the members that moved."""
        rows = table.find(self.changed["key"])
        return rows[rows != MISSING]

    def add(self, step: Step, rows: Rows, sign: NDArray[np.int8], core: NDArray[np.bool_], score: Values) -> None:
        """Take in series, with what the table still has of them since the start."""
        table = step.forecaster.table
        bins, observed, expected = table.history(rows)
        since, lengths = bins >= self.onset.start, np.diff(bins, append=step.end)
        silent = np.logical_and.accumulate(observed[::-1] == 0)[::-1] & since[:, None]
        new = np.zeros(len(rows), MEMBER)
        new["key"], new["sign"], new["core"], new["score"] = table.keys[rows], sign, core, score
        new["observed"], new["expected"] = observed[since].sum(0), expected[since].sum(0)
        new["whole"] = bins[0] <= self.onset.start
        new["recent"] = np.column_stack([observed[-1], expected[-1]]) / lengths[-1]
        new["silence"] = np.column_stack([lengths @ silent, (expected * silent).sum(0)])
        if not len(self.members):
            first = int(np.argmax(score * core))
            before, seldom = expected[~since, first][-SETTLED:], table.rows["presence"][rows[first]] < SELDOM
            due = len(before) and before.min() < OFF_DUTY * expected[-1, first]
            self.missed_routine = bool(sign[first] < 0 and seldom and due and table.keys[rows[first]] != Measure.TOTAL)
        new = new[~np.isin(new["key"], self.changed["key"])]
        self.members = np.concatenate([self.members[~np.isin(self.keys, new["key"])], new], dtype=MEMBER)
        if core.any():
            self.recovery, self.calm_from, self.calm_bins = 0.0, None, 0

    def follow(self, step: Step, notable: Values) -> None:
        """Take in a step. ``notable`` is by measure the score that noise often reaches."""
        table, forecast = step.forecaster.table, step.forecast
        rows = table.find(self.keys)
        members, rows = self.members[rows != MISSING], rows[rows != MISSING]
        self.members, self.age = members, self.age + bool(step.window)
        observed, expected = forecast.observed[rows], forecast.expected[rows]
        self.recovery = max(self.recovery + self._recovery(step, rows, notable), 0.0)
        if self.recovery < PLAUSIBLE_NATS / CALM_BINS:
            self.calm_from, self.calm_bins = None, 0
            members["recent"] += (np.column_stack([observed, expected]) - members["recent"]) / 2
        elif self.calm_from is None:
            self.calm_from = forecast.index
            members["until_calm"] = np.column_stack([members["observed"], members["expected"]])
        self.calm_bins += forecast.bins * (self.calm_from is not None)
        members["observed"] += observed * forecast.bins
        members["expected"] += expected * forecast.bins
        members["silence"] += forecast.bins * np.column_stack([np.ones(len(rows)), expected])
        members["silence"][observed > 0] = 0

    def last_move(self, step: Step, evidence: float) -> int:
        """Merge its leading series, and return the bin in which they last moved further from their forecast."""
        table, last = step.forecaster.table, self.onset.latest
        rows = self.rows(table)[:LEADERS]
        # A node's own series would also move with a new fault at that node.
        pairs = rows[parts_of(table.keys[rows])[0] == Measure.PAIR]
        for row in (pairs if len(pairs) and not self.is_network_wide else rows)[:2].tolist():
            bins, observed, expected = table.history(row)
            unit = step.forecaster.peers.table[table.keys[row] >> MEASURE_SHIFT, noise.UNIT]
            ratios = np.log((observed + unit + 0.01 * expected) / (expected + unit))
            variance = table.rows["squares"][row].min() / (table.rows["weight"][row] + 1) + unit / (observed + unit)
            starts = boundaries(Trace(bins, ratios, 1 / variance), penalty_for(evidence))
            steps = np.diff(np.abs([part.mean() for part in np.split(ratios, starts)]))
            last = max([last, *bins[starts[steps >= np.log(TOTAL_RATIO)]].tolist()])
        return last

    def _recovery(self, step: Step, rows: Rows, notable: Values) -> float:
        """Return the log likelihood ratio of a step under the forecast against the incident going on."""
        forecaster, forecast = step.forecaster, step.forecast
        leading = np.argsort(-self.members["score"] * self.members["core"], kind="stable")[:LEADERS]
        leading = leading[self.members["core"][leading]]
        members, rows = self.members[leading], rows[leading]
        observed, expected = forecast.observed[rows], forecast.expected[rows]
        if not len(rows) or (self.missed_routine and expected[0] < OFF_DUTY * members["recent"][0, 1]):
            return PLAUSIBLE_NATS
        bounds, (then, usual) = forecast.bounds[rows], members["recent"].T
        normal = observed.clip(bounds[:, :, LOW].min(1), bounds[:, :, HIGH].max(1))
        ratio = np.where(members["key"] == Measure.TOTAL, TOTAL_RATIO, PART_RATIO)
        scaled = expected * (np.minimum(then, usual) / np.maximum(usual, 1e-300))
        lasting = np.where(
            members["sign"] > 0,
            np.maximum(expected + then - usual, expected * ratio),
            np.minimum(scaled, expected / ratio),
        )
        away, near = (
            members["sign"] * noise.distances(forecaster.table.rows, rows, forecaster.peers.table, observed, means)
            for means in (normal, lasting)
        )
        far = np.maximum(observed, normal) >= ratio * np.minimum(observed, normal)
        if (far & (away >= notable[members["key"] >> MEASURE_SHIFT])).any():
            return -np.inf
        ratios = (np.minimum(near, 0) ** 2 - np.maximum(away, 0) ** 2) / 2
        return float(min(ratios.clip(-PLAUSIBLE_NATS, PLAUSIBLE_NATS).sum(), PLAUSIBLE_NATS))
