"""What each series held at this time on earlier days, in local time, or in earlier turns of another period."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.stream.forecast.periods import DAY, WEEK, PeriodFinder
from stream_lnet.stream.forecast.series import TOTAL_ROW, Rows, Values
from stream_lnet.stream.forecast.smoothing import CENTRE, HIGH, LOW, UNDER_WAY
from stream_lnet.stream.state.records import unstored

SLOT_SECONDS = 900.0  # narrower bins are pooled up to this, so that weeks fit in memory at any bin width
TURNS, WEEKS = 5, 4  # earlier days or periods, and earlier weeks, that have a say
FEWEST_TURNS = 2  # what happened once is no routine
JITTER_SECONDS = 3600.0  # with slots up to this long, what comes a slot early or late is no surprise
SLOT_SERIES = 2048  # the heaviest of a slot are kept: at most 29 kB a slot
LONGEST_BIN_PERIOD = 256  # bins; a longer period is followed in pooled slots
SINGLE_STEPS, MOST_STEPS = 8, 768  # in a run of empty bins: a week of slots fits, and the rest is one step

Turns = NDArray[np.float32]  # (turns, 4, rows), NaN where unknown


@dataclass(frozen=True)
class Slot:
    """A closed slot. It never changes, and is stored once."""

    rows: NDArray[np.uint16]
    values: NDArray[np.float32]  # (3, rows) the least, mean and greatest of its bins; (1, rows) for a single bin
    complete: bool  # whether the rows that are left out were empty, and not merely light

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@dataclass
class SlotStore:
    """The past of all series in slots of ``bins`` bins. A slot that is missing from `first` on was empty."""

    bins: int
    finder: PeriodFinder
    first: int | None = None
    open: int = 0
    filled: int = 0  # bins with events in the open slot
    sums: Values = field(default_factory=lambda: np.zeros((3, 0)))  # of the open slot: least, sum, greatest
    slots: dict[int, Slot] = unstored(dict)

    def roll(self, index: int, kept: int) -> None:
        """Close the slots before bin ``index``, and keep the newest ``kept``: with 0, record nothing."""
        slot = index // self.bins
        if self.first is not None and slot == self.open and kept:
            return
        if self.filled and kept:
            self.slots[self.open] = self._closed()
        for old in [old for old in self.slots if old < slot - kept]:
            del self.slots[old]
        first = -(-index // self.bins) if self.first is None else self.first
        self.first, self.open, self.filled = max(first, slot - kept) if kept else None, slot, 0

    def add(self, values: Values) -> None:
        """Take a bin with events."""
        if self.first is None:
            return
        if not self.filled:
            self.sums = np.tile(values, (3, 1))
        else:
            self.sums = np.pad(self.sums, ((0, 0), (0, len(values) - self.sums.shape[1])))
            self.sums[LOW], self.sums[HIGH] = np.minimum(self.sums[LOW], values), np.maximum(self.sums[HIGH], values)
            self.sums[CENTRE] += values
        self.filled += 1

    def clear(self, rows: Rows) -> None:
        self.sums[:, rows[rows < self.sums.shape[1]]] = 0

    def turn(self, centres: list[float], born: NDArray[np.int64], seconds: float = np.inf) -> NDArray[np.float32]:
        """Return (4, rows) for one earlier turn, which lies around the first of ``centres`` or else around another.

        ``seconds`` is the length of a slot, if a job may be a slot early or late.
        """
        middle = int(centres[0] // 1)
        result = self._dense(middle, born)[[LOW, CENTRE, HIGH, LOW]]
        overlapping = {int((centre + side) // 1) for centre in centres for side in (-0.25, 0.25)}
        for slot in sorted(overlapping.union([middle - 1, middle + 1] * (seconds <= JITTER_SECONDS)) - {middle}):
            other, short = self._dense(slot, born), seconds <= SLOT_SECONDS
            np.fmax(result[HIGH], other[HIGH], out=result[HIGH])
            for part in [LOW] * (slot in overlapping or (short and slot < middle)) + [UNDER_WAY] * (
                slot in overlapping or short
            ):
                np.fmin(result[part], other[LOW], out=result[part])
        return result

    def _dense(self, index: int, born: NDArray[np.int64]) -> NDArray[np.float32]:
        known = self.first is not None and self.first <= index < self.open
        slot = self.slots.get(index) if known else None
        values = np.full((3, len(born)), 0 if known and (slot is None or slot.complete) else np.nan, np.float32)
        if slot is not None:
            values[:, slot.rows] = slot.values
        np.copyto(values, np.nan, where=born >= (index + 1) * self.bins)
        if not known:
            values[:, TOTAL_ROW] = self.finder.total(index) / self.bins
        return values

    def _closed(self) -> Slot:
        rows = np.flatnonzero(self.sums[HIGH])
        if not (complete := len(rows) <= SLOT_SERIES):
            rows = np.sort(rows[np.argsort(-self.sums[HIGH, rows], kind="stable")[:SLOT_SERIES]])
        values = self.sums[:, rows] * np.array([[self.filled == self.bins], [1 / self.bins], [1]])
        return Slot(rows.astype(np.uint16), values[: 1 if self.bins == 1 else 3].astype(np.float32), complete)


@dataclass
class Calendar:
    """Compares a bin with ever more specific turns: of a period in the data, days, days of its type, and weeks.

    A more specific set of turns overrules the ones before it only where all of its turns agree. So weekends and weekly
    jobs have a say in just the series and hours in which they differ.
    """

    width: float
    stores: list[SlotStore]  # the pooled one, and one of single bins if those are narrower
    _cached: tuple[Any, list[Turns]] = unstored(lambda: (None, []))

    @classmethod
    def of(cls, width: float) -> Self:
        sizes = dict.fromkeys([max(int(SLOT_SECONDS / width), 1), 1])
        return cls(width, [SlotStore(size, PeriodFinder(size * width)) for size in sizes])

    @property
    def period(self) -> float:
        """Return the bins of the shortest period that was found in the data, or infinity."""
        return min(store.finder.period * store.bins or np.inf for store in self.stores)

    def usual(self, index: int, rows: NDArray[np.void], zone: tzinfo) -> tuple[Values, NDArray[np.int8]]:
        """Return (rows, 4) the least, typical and greatest value for a bin, and the number of turns behind each row."""
        pooled, sets, born = self.stores[0], [], rows["born"]
        for store in self.stores:
            store.finder.review(index // store.bins)
            store.roll(index, self._kept(store))
        for store in self.stores[::-1]:
            if self._kept(store) and (period := store.finder.period):
                centres = index // store.bins + 0.5 - period * np.arange(1, TURNS + 1)
                clean = np.maximum(born, rows["clean"])
                sets.append(np.array([store.turn([centre], clean) for centre in centres]))
        if self._cached[0] != (pooled.open, len(born), zone):
            self._cached = (pooled.open, len(born), zone), self._earlier_days(born, zone)
        usual, turns = np.zeros((len(born), 4)), np.zeros(len(born), np.int8)
        widest = np.zeros((len(born), 4))
        for each in [*sets, *self._cached[1]]:
            _combine(each, usual, widest, turns)
        return usual, turns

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
        for turns in self._cached[1]:
            turns[:, :, rows[rows < turns.shape[2]]] = np.nan

    def _kept(self, store: SlotStore) -> int:
        period = store.finder.period
        if store is self.stores[0]:
            return max(int((WEEKS * WEEK + DAY) / (store.bins * self.width)), TURNS * period, 1)
        return TURNS * period if period <= LONGEST_BIN_PERIOD else 0

    def _earlier_days(self, born: NDArray[np.int64], zone: tzinfo) -> list[Turns]:
        store = self.stores[0]
        length = store.bins * self.width
        now = (store.open + 0.5) * length
        try:
            local = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=now)).astimezone(zone)
            days = {ago: local - timedelta(days=ago) for ago in range(1, 7 * WEEKS + 1)}
        except OverflowError:  # no date
            return []
        alike = [ago for ago, day in days.items() if (day.weekday() < 5) == (local.weekday() < 5)]
        sets = [list(days)[:TURNS], alike[:TURNS]] * (2 * length <= DAY) + [list(days)[6::7]] * (2 * length <= WEEK)
        oldest = (store.finder.end - len(store.finder.totals)) * length
        sets = [[ago for ago in each if now - ago * DAY >= oldest - length] for each in sets]
        sets = [each for each in sets if len(each) >= FEWEST_TURNS]
        # When the clocks have changed, a job may follow them or keep to UTC.
        turns = {
            ago: store.turn([days[ago].timestamp() / length, (now - ago * DAY) / length], born, length)
            for ago in set().union(*sets)
        }
        return [np.array([turns[ago] for ago in each]) for each in sets]


@compiled
def _combine(turns: Any, usual: Any, widest: Any, behind: Any) -> None:
    """Start a row's values from a set of turns, or move them into its range. From four turns, the oddest has no say.

    Any set can widen the bounds, and only the last, which is the most specific, narrows them.
    """
    ordered = np.empty((4, len(turns)))
    for row in range(turns.shape[2]):
        count = 0
        for turn in range(len(turns)):
            if not np.isnan(turns[turn, CENTRE, row]):
                for part in range(4):
                    place, value = count, turns[turn, part, row]
                    while place and ordered[part, place - 1] > value:
                        ordered[part, place] = ordered[part, place - 1]
                        place -= 1
                    ordered[part, place] = value
                count += 1
        if count < FEWEST_TURNS:
            continue
        first = int(count >= 4)
        last = count - 1 - first
        for part in (LOW, UNDER_WAY):
            widest[row, part] = min(widest[row, part], ordered[part, last]) if behind[row] else ordered[part, first]
            usual[row, part] = max(widest[row, part], ordered[part, first])
        widest[row, HIGH] = max(widest[row, HIGH], ordered[HIGH, first]) if behind[row] else ordered[HIGH, last]
        usual[row, HIGH] = min(widest[row, HIGH], ordered[HIGH, last])
        if behind[row]:
            usual[row, CENTRE] = min(max(usual[row, CENTRE], ordered[LOW, first]), ordered[HIGH, last])
        else:
            usual[row, CENTRE] = (ordered[CENTRE, (count - 1) // 2] + ordered[CENTRE, count // 2]) / 2
            behind[row] = count
