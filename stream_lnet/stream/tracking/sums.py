"""The window's damped counts, summed over each merged interval and kept up to date bin by bin."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.model.counts import Counts, Floats, Pairs
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.settings import NetworkKind

# Weights are multiples of 1/64 up to 16, so float32 adds and removes 1,024 bins exactly. A sum then depends on
# its bins alone, not on its past, and need not be saved.
_STEPS_PER_EVENT = 64
_HEAVIEST = 16.0
_MEDIAN_SAMPLE = 512  # pairs; only the scale of the counts is wanted


class Cells(NamedTuple):
    """Weights by pair of slots, sorted by source and then target."""

    source: NDArray[np.int32]
    target: NDArray[np.int32]
    weight: NDArray[np.float32]


@dataclass(frozen=True)
class Snapshot:
    """The sums as the model takes them: nodes numbered densely, and self-loops apart."""

    counts: Counts
    slots: tuple[NDArray[np.intp], NDArray[np.intp]]  # of the sources and of the targets
    loops: Floats  # (slots,) the weight of each node's self-loops
    newest_loops: float  # the same in all, in the newest interval


def damped(bin: Bin) -> Cells:
    """Count a pair's repeats by their logarithm, in units that make the noise of the weights about Poisson."""
    sample = np.sort(bin.count[:: 1 + len(bin.count) // _MEDIAN_SAMPLE])
    weight = np.minimum(np.log2(1 + bin.count / np.float64(sample[(len(sample) - 1) // 2])), _HEAVIEST)
    weight *= _STEPS_PER_EVENT * min(weight.sum() / (weight @ weight), 1.0)
    return Cells(bin.source, bin.target, (np.maximum(np.rint(weight), 1) / _STEPS_PER_EVENT).astype(np.float32))


def split(window: Sequence[Bin], starts: Sequence[int], most: int) -> list[Sequence[Bin]]:
    """The window's bins by merged interval. Past ``most`` intervals the oldest are pooled."""
    places = np.searchsorted([each.index for each in window], starts)
    cuts = sorted({int(place) for place in places if 0 < place < len(window)})
    return [window[a:b] for a, b in pairwise([0, *cuts[max(0, len(cuts) + 1 - most) :], len(window)])]


class IntervalSums:
    """A cache: each sum is mended by the bins that joined or left its interval."""

    def __init__(self) -> None:
        self._sums: list[tuple[dict[int, Bin], Cells]] = []  # bins by identity, since eviction replaces a bin

    def update(self, intervals: Sequence[Sequence[Bin]], newest: Cells) -> None:
        """``newest`` is the last bin, already damped."""
        sums = []
        for interval in intervals:
            bins = {id(each): each for each in interval}
            old, cells = min(self._sums, key=lambda known: len(known[0].keys() ^ bins.keys()), default=({}, None))
            if len(old.keys() ^ bins.keys()) >= len(bins):
                old, cells = {}, None
            changes = [
                newest if bins[key] is intervals[-1][-1] else damped(bins[key]) for key in bins.keys() - old.keys()
            ]
            leaving = (damped(old[key]) for key in old.keys() - bins.keys())
            changes += [part._replace(weight=-part.weight) for part in leaving]
            if cells is None:
                cells = _total(changes)
            elif changes:
                cells = _total([cells, _total(changes)])
            sums.append((bins, cells))
        self._sums = sums

    def snapshot(self, kind: NetworkKind, slots: int) -> Snapshot:
        parts = [cells for _, cells in self._sums]
        present = np.zeros((2, slots), np.bool_)
        for part in parts:
            _mark(part.source, part.target, present[0], present[1])
        if kind != "bipartite":
            present[:] = present.any(0)
        numbers = np.cumsum(present, axis=1, dtype=np.int32) - np.int32(1)

        size = sum(len(part.weight) for part in parts)
        source, target, weight = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.float32)
        bounds, loops, earlier_loops = [0], np.zeros(slots), 0.0
        for part in parts:
            earlier_loops = loops.sum()
            bounds.append(_renumber(*part, numbers, source, target, weight, bounds[-1], loops))
        sources, targets = np.flatnonzero(present[0]), np.flatnonzero(present[1])
        pairs = Pairs(len(sources), len(targets), kind == "undirected", self_loops=kind == "bipartite")
        end = bounds[-1]
        # Cells stand in for time, so that an interval's effect stays put as the interval grows.
        exposure = np.maximum(np.diff(bounds), 1.0)
        counts = Counts(pairs, source[:end], target[:end], weight[:end], np.array(bounds), exposure)
        return Snapshot(counts, (sources, targets), loops, float(loops.sum() - earlier_loops))


def _total(parts: Sequence[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    first, second = _total(parts[: len(parts) // 2]), _total(parts[len(parts) // 2 :])
    size = len(first.weight) + len(second.weight)
    both = Cells(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.float32))
    end = _merge(*first, *second, *both)
    return Cells(both.source[:end], both.target[:end], both.weight[:end])


@compiled
def _merge(
    source: Any, target: Any, weight: Any, other_source: Any, other_target: Any, other_weight: Any,
    sum_source: Any, sum_target: Any, sum_weight: Any,
) -> int:  # fmt: skip
    """Add two sorted lists of cells, dropping those that cancel, and return how many are left."""
    one, here, end, size = np.uint64(1), np.uint64(0), np.uint64(0), np.uint64(len(weight))
    for there in range(len(other_weight)):
        key, value = np.int64(other_source[there]) << 32 | other_target[there], other_weight[there]
        while here < size and np.int64(source[here]) << 32 | target[here] < key:
            sum_source[end], sum_target[end], sum_weight[end] = source[here], target[here], weight[here]
            here += one
            end += one
        if here < size and np.int64(source[here]) << 32 | target[here] == key:
            value += weight[here]
            here += one
        sum_source[end], sum_target[end], sum_weight[end] = other_source[there], other_target[there], value
        end += np.uint64(value != 0)
    while here < size:
        sum_source[end], sum_target[end], sum_weight[end] = source[here], target[here], weight[here]
        here += one
        end += one
    return int(np.int64(end))


@compiled
def _mark(source: Any, target: Any, is_source: Any, is_target: Any) -> None:
    for cell in range(len(source)):
        is_source[np.uint32(source[cell])] = is_target[np.uint32(target[cell])] = True


@compiled
def _renumber(
    source: Any, target: Any, weight: Any, numbers: Any, to_source: Any, to_target: Any, to_weight: Any,
    start: int, loops: Any,
) -> int:  # fmt: skip
    """Write the cells from ``start`` on, add self-loops to ``loops`` instead, and return the end."""
    end = np.uint64(start)
    for cell in range(len(weight)):
        i, j = np.uint32(source[cell]), np.uint32(target[cell])
        if i == j:
            loops[i] += weight[cell]
        else:
            to_source[end], to_target[end], to_weight[end] = numbers[0, i], numbers[1, j], weight[cell]
            end += np.uint64(1)
    return int(np.int64(end))
