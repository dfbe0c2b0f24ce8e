"""Upper quantiles of some positive values that come once a bin, over a long and fading past."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

CELLS = 96  # of the histogram, evenly spaced in the logarithm
MEMORY_BINS = 2048.0  # two weeks of ten-minute bins: real logs have whole days that are unlike the others
HEAVIEST = 2.0  # times the mean weight, which a flood cannot exceed

Values = NDArray[np.float64]


@dataclass
class FadingQuantiles:
    """A histogram for each column. Bins are weighted by their size, since a quiet hour says little about a busy one."""

    low: float  # smaller values count as 0
    high: float
    counts: NDArray[np.float32]  # (columns, CELLS)
    sums: Values = field(default_factory=lambda: np.zeros(3))  # of 1, of the weights, and of their squares

    @classmethod
    def of(cls, columns: int, low: float, high: float) -> Self:
        return cls(low, high, np.zeros((columns, CELLS), np.float32))

    @property
    def effective_bins(self) -> float:
        return float(self.sums[1] ** 2 / self.sums[2]) if self.sums[2] else 0.0

    def add(self, values: Values, size: float) -> None:
        """Take the value of each column in a bin of this size."""
        kept = 1 - 1 / MEMORY_BINS
        weight = min(size, HEAVIEST * self.sums[2] / self.sums[1]) if self.sums[1] else size
        self.sums = self.sums * [kept, kept, kept**2] + [1, weight, weight**2]
        self.counts *= (self.counts > 1e-20) * np.float32(kept)
        columns = np.flatnonzero(values >= self.low)
        cells = np.log(values[columns] / self.low) / self._step
        self.counts[columns, cells.clip(max=CELLS - 1).astype(np.intp)] += weight

    def reached_by(self, shares: ArrayLike) -> Values:
        """Return (shares, columns) the value that each share of the bins reaches; 0 where fewer have any."""
        wanted = np.asarray(shares, np.float64)[:, None] * self.sums[1]
        above = np.cumsum(self.counts[:, ::-1], axis=1, dtype=np.float64)
        whole = (above < wanted[..., None]).sum(2)
        columns, cell = np.arange(len(above)), whole.clip(max=CELLS - 1)
        inside = (above[columns, cell] - wanted) / np.maximum(self.counts[columns, CELLS - 1 - cell], 1e-30)
        return np.where(whole < CELLS, self.low * np.exp((CELLS - 1 - cell + inside.clip(0, 1)) * self._step), 0.0)

    @property
    def _step(self) -> float:
        return float(np.log(self.high / self.low) / CELLS)
