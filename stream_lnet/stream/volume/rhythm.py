"""The stream's history of volume, and the cycle that it shows."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.state import State
from stream_lnet.stream.volume.cycles import Cycle, Series, find_cycle

HISTORY_CELLS = 4096  # six weeks of quarter hours
CELL_SECONDS = 900.0  # narrower bins are also pooled to this, so that a week fits the history at any bin width
CALENDAR_SECONDS = (86400.0, 604800.0)
REVIEW_CELLS = (2, 48)  # the cycle is reviewed after a sixteenth of the history, but within these bounds


class _History:
    """Events a bin, in cells of ``cell_bins`` bins each (not always a whole number), and their cycle."""

    def __init__(self, cell_bins: float, width: float) -> None:
        self._cell_bins = cell_bins
        lengths = [seconds / (cell_bins * width) for seconds in CALENDAR_SECONDS]
        self._calendar = [
            round(cells) for cells in lengths if cells < HISTORY_CELLS and math.isclose(cells, round(cells))
        ]
        self.sums = np.zeros(0)
        self.end = 0  # the cell after the newest
        self.cycle: Cycle | None = None
        self._reviewed = 0  # the cell at which the cycle's past ends and its coming turn starts

    def cells(self, bins: NDArray[np.int64]) -> NDArray[np.int64]:
        return bins if self._cell_bins == 1 else np.floor((bins + 0.5) / self._cell_bins).astype(np.int64)

    def record(self, index: int, events: float) -> None:
        """Count a bin; those skipped since the last were empty."""
        cell = int(self.cells(np.array([index]))[0])
        if not len(self.sums):
            self.end = self._reviewed = cell
        if cell >= self.end:
            self.sums = np.append(self.sums, np.zeros(min(cell + 1 - self.end, HISTORY_CELLS)))[-HISTORY_CELLS:]
            self.end = cell + 1
        self.sums[-1] += events

    def review(self) -> bool:
        """Look for the cycle again, if that is due. The newest cell is left out, as it may be unfinished."""
        now = self.end - 1
        if now - self._reviewed < np.clip(len(self.sums) // 16, *REVIEW_CELLS):
            return False
        first_bins = np.ceil(np.arange(self.end - len(self.sums), self.end) * self._cell_bins - 0.5)
        series = self.sums[:-1] / np.maximum(np.diff(first_bins), 1)
        period = self.cycle.period if self.cycle else 0
        if period and np.count_nonzero(series[-3 * period :]) < np.count_nonzero(self.cycle_shape()):
            return False  # after a long silence the old cycle is a better guess than none
        self.cycle, self._reviewed = find_cycle(series, self._calendar, period), now
        return True

    def cycle_shape(self) -> Series:
        return self.cycle.coming if self.cycle else np.ones(1)

    def shapes(self, bins: NDArray[np.int64]) -> Series:
        if self.cycle is None:
            return np.ones(len(bins))
        ahead = self.cells(bins) - self._reviewed
        shapes = self.cycle.coming[ahead % self.cycle.period]
        past = (ahead < 0) & (ahead >= -len(self.cycle.past))
        shapes[past] = self.cycle.past[ahead[past]]
        return shapes

    def state(self) -> State:
        cycle = self.cycle and vars(self.cycle)
        return {"sums": self.sums.copy(), "end": self.end, "reviewed": self._reviewed, "cycle": cycle}

    def load(self, state: State) -> None:
        self.sums, self.end, self._reviewed = state["sums"], state["end"], state["reviewed"]
        self.cycle = state["cycle"] and Cycle(**state["cycle"])


class Rhythm:
    """What share of the mean level each bin should get."""

    def __init__(self, width: float) -> None:
        sizes = [1.0, CELL_SECONDS / width] if width < CELL_SECONDS else [1.0]
        self._sizes = sizes
        self._histories = [_History(size, width) for size in sizes]
        self._chosen = 0

    @property
    def period(self) -> float:
        """In bins; 0 without a cycle."""
        cycle = self._histories[self._chosen].cycle
        return cycle.period * self._sizes[self._chosen] if cycle else 0.0

    def record(self, index: int, events: float) -> None:
        """Count a bin with events, and review the cycle when that is due."""
        reviewed = False
        for history in self._histories:
            history.record(index, events)
            reviewed |= history.review()
        if reviewed:
            explained = [history.cycle.explained if history.cycle else 0.0 for history in self._histories]
            if max(explained) > 1.5 * explained[self._chosen]:  # a margin, lest two near equals take turns
                self._chosen = int(np.argmax(explained))

    def shapes(self, bins: NDArray[np.int64]) -> Series:
        """Multiples of the mean level. That of a past bin is what the other turns of the cycle predict."""
        return self._histories[self._chosen].shapes(bins)

    def recent(self) -> tuple[NDArray[np.int64], Series]:
        """The newest bins, empty ones too, and their events."""
        history = self._histories[0]
        return np.arange(history.end - len(history.sums), history.end), history.sums

    def state(self) -> State:
        return {"histories": [history.state() for history in self._histories], "chosen": self._chosen}

    def load(self, state: State) -> None:
        for history, stored in zip(self._histories, state["histories"], strict=True):
            history.load(stored)
        self._chosen = state["chosen"]
