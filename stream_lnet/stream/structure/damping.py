"""Counts with their bursts taken out: a run of repeats on one pair is little more evidence than one event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin

POISSON_LIKE = 1.3  # a dispersion below this is not worth damping
SAMPLED_BINS = 8  # their median dispersion is not moved by a change or an odd bin
SAMPLED_PAIRS = 5000  # of a bin: enough for a dispersion within a few percent
CAPPED_PAIRS = 3  # so few pairs cannot outweigh a bin, however large their counts
FEWEST_PAIRS_TO_CAP = 20  # in a smaller bin the largest pairs are the structure


@dataclass(frozen=True)
class Layer:
    """A bin as the detector weighs it.

    Bins alternate between two halves. A pattern is always learned on one half and measured on the other,
    so that noise cannot confirm itself.
    """

    index: int
    half: int
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    count: NDArray[np.float32]
    weight: NDArray[np.float32]

    def undamped(self) -> "Layer":
        return replace(self, weight=self.count)


def damp(bin: Bin, half: int, dispersion: float) -> Layer:
    """Weigh each pair by the number of runs behind its count, as a negative binomial of that dispersion expects it."""
    weight = bin.count
    if len(weight) >= FEWEST_PAIRS_TO_CAP:
        cap = 2 * np.partition(weight, -CAPPED_PAIRS - 1)[-CAPPED_PAIRS - 1] + 2
        if weight.max() > cap:
            weight = np.minimum(weight, cap)
    if dispersion > POISSON_LIKE:
        sent, received = np.bincount(bin.source, weight), np.bincount(bin.target, weight)
        runs = sent[bin.source] * received[bin.target] / (sent.sum() * (dispersion - 1))
        weight = (np.minimum(weight, 1) + runs * np.log1p(np.maximum(weight - 1, 0) / (runs + 0.5))).astype(np.float32)
    return Layer(bin.index, half, bin.source, bin.target, bin.count, weight)


def dispersion(layers: Sequence[Layer]) -> float:
    """The variance of a pair's weight over its mean, from the differences between the newest bins; 1 for Poisson."""
    ratios = [_dispersion_between(*couple) for couple in pairwise(layers[-SAMPLED_BINS:])]
    return float(np.median(ratios)) if ratios else 1.0


def _dispersion_between(*couple: Layer) -> float:
    stride = 1 + max(len(layer.weight) for layer in couple) // SAMPLED_PAIRS
    keys, shares, totals = [], [], [layer.weight.sum(dtype=np.float64) for layer in couple]
    for layer, factor in zip(couple, (totals[1], -totals[0]), strict=True):
        kept = (layer.source + layer.target) % stride == 0
        keys.append(layer.source[kept].astype(np.int64) << 32 | layer.target[kept])
        shares.append(layer.weight[kept] * factor)
    gaps = np.bincount(np.unique(np.concatenate(keys), return_inverse=True)[1], np.concatenate(shares))
    poisson = totals[0] * shares[0].sum() - totals[1] * shares[1].sum()
    return float(gaps @ gaps / poisson) if poisson > 0 else 1.0


def of_half(layers: Sequence[Layer], half: int) -> list[Layer]:
    return [layer for layer in layers if layer.half == half]
