"""What each series held at this time on earlier days, in local time, or in earlier turns of another period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import kernel
from stream_lnet.stream.forecast.periods import DAY, WEEK, PeriodFinder
from stream_lnet.stream.forecast.series import MAX_SERIES, TOTAL_ROW, Rows, Values
from stream_lnet.stream.forecast.slots import BOTH, MIDDLE, NEITHER, SLOT_SECONDS, Columns, SlotStore, Turn
from stream_lnet.stream.forecast.smoothing import CENTRE, HIGH, LOW, UNDER_WAY
from stream_lnet.stream.state.records import LATER, unstored

TURNS, WEEKS = 5, 4  # earlier days or periods, and earlier weeks, that have a say
FEWEST_TURNS = 2  # what happened once is no routine
LONGEST_BIN_PERIOD = 256  # bins; a longer period is followed in pooled slots
FEW_SERIES = 400  # with more to forecast, it pays to set aside those that no turn holds
SINGLE_STEPS, MOST_STEPS = 8, 768  # in a run of empty bins: a week of slots fits, and the rest is one step

Turns = tuple[list[Turn], Sequence[NDArray[np.intp]]]  # and the positions among them of the turns of each set

_UNKNOWN = np.float32(np.inf)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass
class Calendar:
    """Compares a bin with ever more specific turns: of a period in the data, days, days of its type, and weeks.

    A more specific set of turns overrules the ones before it only where all of its turns agree. So weekends and weekly
    jobs have a say in just the series and hours in which they differ.
    """

    width: float
    stores: list[SlotStore]  # the pooled one, and one of single bins if those are narrower
    # By row: the number under which slots hold the series. It stays when the table is compacted.
    columns: Columns = field(default_factory=lambda: np.zeros(0, np.uint16), metadata=LATER)
    _width: int = unstored(int)  # one more than the greatest of those, or 0 if that is not known

    @classmethod
    def of(cls, width: float) -> Self:
        sizes = dict.fromkeys([max(int(SLOT_SECONDS / width), 1), 1])
        return cls(width, [SlotStore(size, PeriodFinder(size * width)) for size in sizes])

    @property
    def period(self) -> float:
        """Return the bins of the shortest period that was found in the data, or infinity."""
        return min(store.finder.period * store.bins or np.inf for store in self.stores)

    def usual(
        self, index: int, rows: NDArray[np.void], zone: tzinfo, active: NDArray[np.bool_] | None = None
    ) -> tuple[Values, NDArray[np.int8]]:
        """Return (rows, 4) the least, typical and greatest value for a bin, and the number of turns behind each row.

        Only ``active`` rows get any. Those that have a routine at this time are made active.
        """
        self._number(len(rows))
        usual, behind, groups = np.zeros((len(rows), 4)), np.zeros(len(rows), np.int8), list[Turns]()
        for store in self.stores[::-1]:
            store.finder.review(index // store.bins)
            store.roll(index, kept := self._kept(store), self.columns)
            if kept and (period := store.finder.period):
                centres = [index // store.bins + 0.5 - period * ago for ago in range(1, TURNS + 1)]
                groups.append(([store.turn(centre, centre) for centre in centres], [np.arange(TURNS)]))
        groups.append(days := self._earlier_days(zone))
        if not (middles := [turn[0][0].rows for turns, _ in groups for turn in turns]):
            return usual, behind
        if active is not None:
            active |= np.bincount(np.concatenate(middles), minlength=self._width)[self.columns] >= FEWEST_TURNS
        chosen = np.arange(len(rows)) if active is None else active.nonzero()[0]
        if len(chosen) > FEW_SERIES:
            held = np.zeros(MAX_SERIES, bool)
            held[np.concatenate([slot.rows for turns, _ in groups for turn in turns for slot, _, _ in turn])] = True
            held = held.take(self.columns.take(chosen))
            chosen, others = chosen[held], chosen[~held]
            for group in groups:
                born = rows["born"][others]
                _count_empty(group, others, born if group is days else np.maximum(born, rows["clean"][others]), behind)
        places = np.full(self._width, -1, np.int32)
        places[self.columns[chosen]] = np.arange(len(chosen))
        born, room = rows["born"][chosen], np.empty((3, len(chosen)), np.float32)
        widest, ordered = np.empty((len(chosen), 4)), np.empty((4, TURNS, len(chosen)), np.float32)
        for group in groups:
            since = born if group is days else np.maximum(born, rows["clean"][chosen])
            past = np.empty((len(group[0]), 4, len(chosen)), np.float32)
            for place, turn in enumerate(group[0]):
                for slot, end, how in turn:
                    _enter(past, place, slot.rows, slot.values, slot.complete, places, since, end, how, room)
            for members in group[1]:
                _combine(past, members, chosen, ordered, widest, usual, behind)
        return usual, behind

    def record(self, index: int, values: Values) -> None:
        """Take the values of a bin with events, which `usual` was last asked about."""
        for store in self.stores:
            store.finder.record(index // store.bins, values[TOTAL_ROW])
            store.add(values)

    def gap_steps(self, start: int, end: int, whole: bool = True) -> Iterator[tuple[int, int]]:
        """Yield the first bin and the length of each step through empty bins. Steps double up to a slot.

        Unless the gap is ``whole`` it may go on, and only steps that a longer one would have too are given.
        """
        index, slot = start, self.stores[0].bins
        for number in range(MOST_STEPS):
            size = 1 if number < SINGLE_STEPS else min(index - start, slot - index % slot)
            if index + size > end:
                break
            yield index, size
            index += size
        if whole and index < end:
            yield index, end - index

    def clear(self, rows: Rows) -> None:
        """Forget rows that pass to other series."""
        for store in self.stores:
            store.clear(rows)

    def keep(self, rows: Rows, size: int) -> None:
        """Follow a table of this size, of which only some rows are left, in their order."""
        self._number(size)
        self.columns, self._width = self.columns[rows], 0
        for store in self.stores:
            store.keep(rows)

    def _number(self, size: int) -> None:
        """Give columns to new rows."""
        if more := size - len(self.columns):
            free = np.setdiff1d(np.arange(size, dtype=np.uint16), self.columns, assume_unique=True)
            self.columns, self._width = np.concatenate([self.columns, free[:more]]), 0
        self._width = self._width or int(self.columns.max(initial=0)) + 1

    def _kept(self, store: SlotStore) -> int:
        period = store.finder.period
        if store is self.stores[0]:
            return max(int((WEEKS * WEEK + DAY) / (store.bins * self.width)), TURNS * period, 1)
        return TURNS * period if period <= LONGEST_BIN_PERIOD else 0

    def _earlier_days(self, zone: tzinfo) -> Turns:
        store = self.stores[0]
        length = store.bins * self.width
        now, oldest = (store.open + 0.5) * length, (store.finder.end - len(store.finder.totals) - 1) * length
        try:
            local = (_EPOCH + timedelta(seconds=now)).astimezone(zone)
            days, sets = _days_ago(local.weekday(), length, min(int((now - oldest) // DAY), 7 * WEEKS))
            # When the clocks have changed, a job may follow them or keep to UTC.
            times = [now - ago * DAY if zone is UTC else (local - timedelta(days=ago)).timestamp() for ago in days]
        except OverflowError:  # no date
            return [], []
        turns = zip(times, days, strict=True)
        return [store.turn(time / length, (now - ago * DAY) / length, length) for time, ago in turns], sets


def _count_empty(group: Turns, rows: Rows, born: NDArray[np.int64], behind: NDArray[np.int8]) -> None:
    """Do what `_combine` would for rows that no turn holds: count the turns in which they are known to be empty."""
    turns, sets = group
    for members in sets:
        ends = sorted(end for slot, end, _ in (turns[place][0] for place in members.tolist()) if slot.complete)
        if len(ends) >= FEWEST_TURNS and len(new := ((born < ends[-FEWEST_TURNS]) & (behind[rows] == 0)).nonzero()[0]):
            behind[rows[new]] = len(ends) - np.searchsorted(ends, born[new], "right")


@cache
def _days_ago(weekday: int, seconds: float, known: int) -> tuple[list[int], list[NDArray[np.intp]]]:
    """Return the days that have a say in a slot of this length, and their sets: recent, of its type, and weekly."""
    days = range(1, known + 1)
    alike = [ago for ago in days if ((weekday - ago) % 7 < 5) == (weekday < 5)]
    sets = [list(days[:TURNS]), alike[:TURNS]] * (2 * seconds <= DAY) + [list(days[6::7])] * (2 * seconds <= WEEK)
    sets = [each for each in sets if len(each) >= FEWEST_TURNS]
    chosen = sorted(set().union(*sets))
    return chosen, [np.searchsorted(chosen, each) for each in sets]


@kernel
def _enter(
    past: Any,
    turn: int,
    columns: Any,
    values: Any,
    complete: bool,
    places: Any,
    born: Any,
    end: int,
    how: int,
    room: Any,
) -> None:
    """Take a slot into one turn of (turns, 4, rows). NaN is unknown, as is a series born after the slot's ``end``."""
    absent, unknown, last = np.float32(0 if complete else np.nan), np.float32(np.nan), len(values) - 1
    for part in range(3):
        for row in range(len(born)):
            room[part, row] = absent
    for at in range(len(columns)):
        if columns[at] < len(places) and places[columns[at]] >= 0:
            for part in range(3):
                room[part, np.uint32(places[columns[at]])] = values[part * last >> 1, at]
    for part in range(4):
        source, into = room[LOW if part == UNDER_WAY else part], past[turn, part]
        if how == MIDDLE:
            for row in range(len(born)):
                into[row] = source[row] if born[row] < end else unknown
        elif part == HIGH or (part == LOW and how == BOTH) or (part == UNDER_WAY and how != NEITHER):
            sign = np.float32(1 if part == HIGH else -1)
            for row in range(len(born)):
                further = (born[row] < end) & (sign * source[row] > sign * into[row])
                into[row] = source[row] if further else into[row]


@kernel
def _combine(past: Any, turns: Any, rows: Any, ordered: Any, widest: Any, usual: Any, behind: Any) -> None:
    """Start a row's values from a set of turns, or move them into its range. From four turns, the oddest has no say.

    Any set can widen the bounds, and only the last, which is the most specific, narrows them.
    """
    size = len(turns)
    for part in range(4):
        for place in range(size):  # an insertion sort of all rows at once, in which the unknown come last
            source, into = past[turns[place], part], ordered[part, place]
            for at in range(len(rows)):
                into[at] = source[at] if source[at] < _UNKNOWN else _UNKNOWN
            for step in range(place):
                lower, upper = ordered[part, place - step - 1], ordered[part, place - step]
                for at in range(len(rows)):
                    one, other = lower[at], upper[at]
                    lower[at], upper[at] = one if one < other else other, one if one > other else other
    for at in range(len(rows)):
        row, count = np.uint64(rows[at]), 0
        for place in range(size):
            count += ordered[CENTRE, place, at] < _UNKNOWN
        if count < FEWEST_TURNS:
            continue
        first = 1 if count >= 4 else 0
        last = count - 1 - first
        least, most = np.float64(ordered[LOW, first, at]), np.float64(ordered[HIGH, last, at])
        for part in range(LOW, UNDER_WAY + 1, UNDER_WAY - LOW):
            low, high = np.float64(ordered[part, first, at]), np.float64(ordered[part, last, at])
            widest[at, part] = min(widest[at, part], high) if behind[row] else low
            usual[row, part] = max(widest[at, part], low)
        widest[at, HIGH] = max(widest[at, HIGH], np.float64(ordered[HIGH, first, at])) if behind[row] else most
        usual[row, HIGH] = min(widest[at, HIGH], most)
        if behind[row]:
            usual[row, CENTRE] = min(max(usual[row, CENTRE], least), most)
        else:
            usual[row, CENTRE] = ordered[CENTRE, count - 1 >> 1, at] / 2 + ordered[CENTRE, count >> 1, at] / 2
            behind[row] = count
