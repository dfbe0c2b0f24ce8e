"""The past of all series in slots of time, and the slots that make up an earlier turn."""

from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import grown
from stream_lnet.stream.forecast.periods import PeriodFinder
from stream_lnet.stream.forecast.series import TOTAL_ROW, Rows, Values
from stream_lnet.stream.forecast.smoothing import CENTRE, HIGH, LOW
from stream_lnet.stream.state.records import unstored

SLOT_SECONDS = 900.0  # narrower bins are pooled up to this, so that weeks fit in memory at any bin width
JITTER_SECONDS = 3600.0  # with slots up to this long, what comes a slot early or late is no surprise
SLOT_SERIES = 2048  # the heaviest of a slot are kept: at most 29 kB a slot
NEITHER, ONCE_BEGUN, BOTH, MIDDLE = range(4)  # which least values of a turn a slot may lower; or it starts the turn

Columns = NDArray[np.uint16]


@dataclass(frozen=True)
class Slot:
    """A closed slot. It never changes, and is stored once."""

    rows: Columns  # of the calendar
    values: NDArray[np.float32]  # (3, rows) the least, mean and greatest of its bins; (1, rows) for a single bin
    complete: bool  # whether the rows that are left out were empty, and not merely light

    def __deepcopy__(self, memo: Any) -> Self:
        return self


_EMPTY = Slot(np.zeros(0, np.uint16), np.zeros((1, 0), np.float32), True)
_TOTAL_ALONE, _EVER = np.array([TOTAL_ROW], np.uint16), 2**63 - 1

Turn = list[tuple[Slot, int, int]]  # its middle first. Each slot has the bin after it, and its part in the turn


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

    def roll(self, index: int, kept: int, columns: Columns) -> None:
        """Close the slots before bin ``index``, and keep the newest ``kept``: with 0, record nothing."""
        slot = index // self.bins
        if self.first is not None and slot == self.open and kept:
            return
        if self.filled and kept:
            self.slots[self.open] = self._closed(columns)
        for old in list(takewhile((slot - kept).__gt__, self.slots)):  # they are in order
            del self.slots[old]
        first = -(-index // self.bins) if self.first is None else self.first
        self.first, self.open, self.filled = max(first, slot - kept) if kept else None, slot, 0

    def add(self, values: Values) -> None:
        """Take a bin with events."""
        if self.first is None:
            return
        if not self.filled:
            self.sums = np.array([values] * 3)
        else:
            if more := len(values) - self.sums.shape[1]:
                self.sums = grown(self.sums, more, axis=1)
            self.sums[LOW], self.sums[HIGH] = np.minimum(self.sums[LOW], values), np.maximum(self.sums[HIGH], values)
            self.sums[CENTRE] += values
        self.filled += 1

    def clear(self, rows: Rows) -> None:
        self.sums[:, rows[rows < self.sums.shape[1]]] = 0

    def keep(self, rows: Rows) -> None:
        self.sums = self.sums.take(rows[rows < self.sums.shape[1]], 1)

    def turn(self, centre: float, other: float, seconds: float = np.inf) -> Turn:
        """Return the slots of an earlier turn, which lies around a ``centre`` or else around the ``other``.

        ``seconds`` is the length of a slot, if a job may be a slot early or late.
        """
        middle, parts = int(centre // 1), {}
        if seconds <= SLOT_SECONDS:
            parts = {middle - 1: BOTH, middle + 1: ONCE_BEGUN}
        elif seconds <= JITTER_SECONDS:
            parts = {middle - 1: NEITHER, middle + 1: NEITHER}
        for place in (centre - 0.25, centre + 0.25, other - 0.25, other + 0.25):
            parts[int(place // 1)] = BOTH
        parts.pop(middle, None)
        return [self._part(middle, MIDDLE), *map(self._part, parts, parts.values())]

    def _part(self, index: int, how: int) -> tuple[Slot, int, int]:
        if self.first is not None and self.first <= index < self.open:
            return self.slots.get(index, _EMPTY), (index + 1) * self.bins, how
        return Slot(_TOTAL_ALONE, np.array([[self.finder.total(index) / self.bins]], np.float32), False), _EVER, how

    def _closed(self, columns: Columns) -> Slot:
        rows = self.sums[HIGH].nonzero()[0]
        if not (complete := len(rows) <= SLOT_SERIES):
            rows = np.sort(rows[np.argsort(-self.sums[HIGH, rows], kind="stable")[:SLOT_SERIES]])
        if self.bins == 1:
            return Slot(columns[rows], self.sums[:1].take(rows, 1).astype(np.float32), complete)
        values = self.sums.take(rows, 1) * np.array([[self.filled == self.bins], [1 / self.bins], [1]])
        return Slot(columns[rows], values.astype(np.float32), complete)
