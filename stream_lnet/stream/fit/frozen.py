"""A fit held still, against which later bins get their temporal factor w.

A fit flatters the bins that it was made on, and moves as bins are added. A series of w is therefore measured against
one fit that has seen none of its bins.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin

RANK = 8  # of the pattern's strongest components; weaker ones add more noise than signal


@dataclass
class FrozenFit:
    """The open interval's pattern ``S x1 u x2 v`` as ``source @ target.T``. A node that it does not know has zeros."""

    first: int  # the index of the first bin that it has not seen
    source: NDArray[np.float32]  # (slots, rank)
    target: NDArray[np.float32]

    @classmethod
    def of(cls, first: int, u: NDArray[np.float32], core: NDArray[np.float64], v: NDArray[np.float32]) -> Self:
        """Split the core evenly between centred factors."""
        (left, left_r), (right, right_r) = np.linalg.qr(u), np.linalg.qr(v)
        a, sizes, b = np.linalg.svd(left_r @ core @ right_r.T, full_matrices=False)
        root = np.sqrt(sizes[:RANK])
        source, target = left @ (a[:, :RANK] * root), right @ (b[:RANK].T * root)
        known = np.any(u, axis=1, keepdims=True), np.any(v, axis=1, keepdims=True)
        return cls(first, (source * known[0]).astype(np.float32), (target * known[1]).astype(np.float32))

    def embed(self, bin: WeightedBin) -> tuple[float, float]:
        """Return a bin's w, and the weight of the events behind it.

        It is the correlation of the factors of the two ends over the bin's events: the score of w at zero with node
        activity taken out, scaled to lie within 1.
        """
        name = f"w-{self.first}"
        if name not in bin.tables:
            bin.tables[name] = 0, self._embed(bin)
        w, weight = bin.tables[name][1].tolist()
        return w, weight

    def forget(self, slots: NDArray[np.integer]) -> None:
        slots = slots[slots < len(self.source)]
        self.source[slots] = self.target[slots] = 0

    def _embed(self, bin: WeightedBin) -> NDArray[np.float32]:
        rows = np.flatnonzero((np.maximum(bin.source, bin.target) < len(self.source)) & (bin.source != bin.target))
        u, v = self.source[bin.source[rows]], self.target[bin.target[rows]]
        weight = (bin.weight[rows] * (u.any(1) & v.any(1))).astype(np.float64)
        if not (total := weight.sum()):
            return np.zeros(2, np.float32)
        u, v = u - weight @ u / total, v - weight @ v / total
        uv, uu, vv = (weight @ np.einsum("nr,nr->n", *ends) for ends in ((u, v), (u, u), (v, v)))
        return np.array([uv / np.sqrt(uu * vv), total] if uu * vv > 1e-18 * total**2 else [0, 0], np.float32)
