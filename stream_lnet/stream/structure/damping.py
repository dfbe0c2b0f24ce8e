"""Counts with their bursts taken out: a run of repeats on one pair is little more evidence than one event."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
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
    # By the name of a view: its fingerprint then, and this layer's table in it. A cache, which changes no result.
    tables: dict[str, tuple[int, NDArray[np.float32]]] = field(default_factory=dict, init=False, repr=False)

    def undamped(self) -> "Layer":
        return self if self.weight is self.count else replace(self, weight=self.count)


def damp(bin: Bin, half: int, dispersion: float) -> Layer:
    """Weigh each pair by the number of runs behind its count, as a negative binomial of that dispersion expects it."""
    weight = bin.count
    if len(weight) >= FEWEST_PAIRS_TO_CAP:
        cap = 2 * _largest(weight, CAPPED_PAIRS + 1)[-1] + 2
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
    parts, totals = [], [layer.weight.sum(dtype=np.float64) for layer in couple]
    for layer in couple:
        kept = _sampled(layer.source, layer.target, stride)
        parts.append((layer.source[kept].astype(np.int64) << 32 | layer.target[kept], layer.weight[kept].astype(float)))
    (keys, first), (other_keys, second) = parts
    squares = _squared_gaps(keys, first * totals[1], other_keys, second * totals[0])
    poisson = totals[0] * totals[1] * (first.sum() + second.sum())
    return float(squares / poisson) if poisson > 0 else 1.0


@compiled
def _sampled(source: Any, target: Any, stride: int) -> Any:
    """The rows whose two ends add up to a multiple of `stride`, which are the same pairs in every bin."""
    rows, size = np.empty(len(source) + 1, np.int64), np.uint64(0)
    limit = np.uint64(0xFFFFFFFFFFFFFFFF) // np.uint64(stride)  # Lemire's test of divisibility, which needs no division
    for row in range(len(source)):
        rows[size] = row
        size += np.uint64(np.uint64(source[row] + target[row]) * (limit + np.uint64(1)) <= limit)
    return rows[:size]


@compiled
def _squared_gaps(keys: Any, values: Any, other_keys: Any, other_values: Any) -> float:
    """The squared distance between two sparse vectors with sorted keys."""
    squares, there = 0.0, 0
    for here in range(len(keys)):
        while there < len(other_keys) and other_keys[there] < keys[here]:
            squares += other_values[there] ** 2
            there += 1
        shared = there < len(other_keys) and other_keys[there] == keys[here]
        squares += (values[here] - (other_values[there] if shared else 0.0)) ** 2
        there += shared
    return squares + (other_values[there:] ** 2).sum()


@compiled
def _largest(values: Any, most: int) -> Any:
    """The `most` largest of positive values, in falling order. Partitioning is slow where nearly all are equal."""
    top = np.zeros(most, values.dtype)
    for value in values:
        place = most
        while place and value > top[place - 1]:
            place -= 1
            if place + 1 < most:
                top[place + 1] = top[place]
            top[place] = value
    return top


def of_half(layers: Sequence[Layer], half: int) -> list[Layer]:
    return [layer for layer in layers if layer.half == half]
