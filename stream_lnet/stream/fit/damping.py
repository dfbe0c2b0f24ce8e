"""Counts with their bursts taken out: a run of repeats on one pair is little more evidence than one event."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.state.records import unstored

POISSON_LIKE = 1.3  # a dispersion below this is not worth damping
SAMPLED_BINS = 8  # their median dispersion is not moved by a change or an odd bin
SAMPLED_PAIRS = 5000  # of a bin: enough for a dispersion within a few percent
CAPPED_PAIRS = 3  # so few pairs cannot outweigh a bin, however large their counts
SLACK = 1.3  # the damping changes, and all that rests on it, only when it is off by this factor
LEAST_NOISE = 0.5  # of Poisson's; regular traffic, such as heartbeats, is not trusted to stay more regular than this
FEWEST_PAIRS_TO_CAP = 20  # in a smaller bin the largest pairs are the structure


@dataclass(frozen=True)
class WeightedBin:
    """A bin as the fit and the scores of its pattern weigh it.

    Bins alternate between two folds. A pattern is always learned on one fold and measured on the other,
    so that noise cannot confirm itself.
    """

    index: int
    fold: int
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    count: NDArray[np.float32]
    weight: NDArray[np.float32]
    # By the name of a view: its fingerprint then, and this bin's table in it. A cache, which changes no result.
    tables: dict[str, tuple[int, NDArray[np.float32]]] = field(default_factory=dict, init=False, repr=False)

    def undamped(self) -> "WeightedBin":
        return self if self.weight is self.count else replace(self, weight=self.count)


@dataclass
class Damper:
    """Keeps the window's bins weighted, and measures the burstiness that sets their weights."""

    seen: int = 0
    unit: float = 1.0  # of a count
    dispersion: float = 1.0  # of the counts, in that unit
    noise: float = 1.0  # the dispersion that damping leaves
    bins: list[WeightedBin] = unstored(list)

    def push(self, window: Sequence[Bin], unit: float) -> bool:
        """Take the newest bin of the window. Return whether the older ones were weighed anew."""
        self.seen += 1
        kept = self.bins[len(self.bins) - len(window) + 1 :] if len(window) > 1 else []
        same = len(kept) == len(window) - 1 and all(a.count is b.count for a, b in zip(kept, window, strict=False))
        due = self.seen <= SAMPLED_BINS or not self.seen % SAMPLED_BINS
        if due and self._measure(window[:-1] or window, unit):
            same = False
        if same:
            self.bins = [*kept, damp(window[-1], self.seen % 2, self.dispersion, self.unit)]
        else:  # also when resumed from a checkpoint, or after nodes were evicted from the window
            ordinals = enumerate(window, self.seen - len(window) + 1)
            self.bins = [damp(bin, ordinal % 2, self.dispersion, self.unit) for ordinal, bin in ordinals]
        if due:
            self.noise = max(dispersion(self.bins[:-1]), LEAST_NOISE)
        return not same

    def _measure(self, window: Sequence[Bin], unit: float) -> bool:
        """Return whether the unit or the dispersion had to change."""
        before = self.unit, self.dispersion
        if self.seen == 1 or not 1 / SLACK < unit / self.unit < SLACK:
            self.unit = unit
        raw = [WeightedBin(b.index, 0, b.source, b.target, b.count, b.count) for b in window[-SAMPLED_BINS:]]
        measured = dispersion(raw) / self.unit if len(raw) > 1 else 1.0
        measured = measured if measured > POISSON_LIKE else 1.0
        if not 1 / SLACK < measured / self.dispersion < SLACK:
            self.dispersion = measured
        return before != (self.unit, self.dispersion)


def position(bins: Sequence[WeightedBin | Bin], index: int) -> int:
    """Return the place of the first of these bins at or after ``index``."""
    return bisect_left(bins, index, key=lambda each: each.index)


def damp(bin: Bin, fold: int, dispersion: float, unit: float = 1.0) -> WeightedBin:
    """Weigh each pair by the number of runs behind its count, as a negative binomial of that dispersion expects it."""
    weight = bin.count if unit == 1 else (bin.count / np.float64(unit)).clip(1e-6, 1e12).astype(np.float32)
    if len(weight) >= FEWEST_PAIRS_TO_CAP:
        cap = 2 * _largest(weight, CAPPED_PAIRS + 1)[-1] + 2
        if weight.max() > cap:
            weight = np.minimum(weight, cap)
    if dispersion > POISSON_LIKE:
        sent, received = np.bincount(bin.source, weight), np.bincount(bin.target, weight)
        runs = sent[bin.source] * received[bin.target] / (sent.sum() * (dispersion - 1))
        weight = (np.minimum(weight, 1) + runs * np.log1p(np.maximum(weight - 1, 0) / (runs + 0.5))).astype(np.float32)
    return WeightedBin(bin.index, fold, bin.source, bin.target, bin.count, weight)


def dispersion(weighted: Sequence[WeightedBin]) -> float:
    """The variance of a pair's weight over its mean, from the differences between the newest bins; 1 for Poisson."""
    ratios = [_dispersion_between(*couple) for couple in pairwise(weighted[-SAMPLED_BINS:])]
    return float(np.median(ratios)) if ratios else 1.0


def _dispersion_between(*couple: WeightedBin) -> float:
    stride = 1 + max(len(each.weight) for each in couple) // SAMPLED_PAIRS
    parts, totals = [], [each.weight.sum(dtype=np.float64) for each in couple]
    for each in couple:
        kept = _sampled(each.source, each.target, stride)
        parts.append((each.source[kept].astype(np.int64) << 32 | each.target[kept], each.weight[kept].astype(float)))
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


def of_fold(weighted: Sequence[WeightedBin], fold: int) -> list[WeightedBin]:
    return [each for each in weighted if each.fold == fold]
