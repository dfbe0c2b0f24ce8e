"""The parameters of the model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stream_lnet.model.counts import Floats

_CHUNK_VALUES = 1 << 21  # bounds the temporary arrays of log_rate to 16 MB each


@dataclass(frozen=True)
class Factors:
    """``log rate = interval effect + source effect + target effect + S x1 u x2 v x3 w``, in events a unit of time.

    The paper's model has no node effects, and the log of its baseline rate as every interval effect.
    In an undirected network the target's arrays equal the source's, and each slice of the core is symmetric.
    """

    core: Floats  # S: (source rank, target rank, temporal rank)
    source_factors: Floats  # U: (sources, source rank)
    target_factors: Floats  # V: (targets, target rank)
    temporal_factors: Floats  # W: (intervals, temporal rank)
    source_effects: Floats  # (sources,)
    target_effects: Floats  # (targets,)
    interval_effects: Floats  # (intervals,)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    @cached_property
    def slices(self) -> Floats:
        """(intervals, source rank, target rank): ``S x3 w`` for each interval."""
        first, second, third = self.core.shape
        flat = self.temporal_factors @ self.core.reshape(first * second, third).T
        return flat.reshape(len(flat), first, second)

    def log_rate(self, source: ArrayLike, target: ArrayLike, interval: ArrayLike) -> Floats:
        """The log rates of the given cells; the three index arrays are broadcast together."""
        cells = np.broadcast_arrays(source, target, interval)
        i, j, k = (index.ravel() for index in cells)
        result = self.source_effects[i] + self.target_effects[j] + self.interval_effects[k]
        step = _CHUNK_VALUES // max(1, self.slices[0].size)
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            left = np.einsum("na,nab->nb", self.source_factors[i[part]], self.slices[k[part]])
            result[part] += np.einsum("nb,nb->n", left, self.target_factors[j[part]])
        return result.reshape(cells[0].shape)

    def with_slices(self, slices: Floats, interval_effects: Floats, rank: int | None = None) -> Self:
        """The same nodes on other intervals, keeping the ``rank`` strongest temporal directions (all by default)."""
        intervals, first, second = slices.shape
        flat = slices.reshape(intervals, first * second)
        if rank is None or rank >= intervals:
            temporal = np.eye(intervals)
        else:
            temporal = np.linalg.svd(flat, full_matrices=False)[0][:, :rank]
        core = (flat.T @ temporal).reshape(first, second, temporal.shape[1])
        return replace(self, core=core, temporal_factors=temporal, interval_effects=interval_effects)
