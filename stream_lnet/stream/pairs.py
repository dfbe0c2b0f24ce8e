"""From columns of names to counts by pair, in time linear in the events."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.model.compiled import compiled


@dataclass(frozen=True)
class NamedPairs:
    """Events whose ends are positions in ``names``. A pair may stand many times, and the order means nothing."""

    names: pl.Series
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    count: NDArray[np.float64]


def encode(source: pl.Series, target: pl.Series, count: NDArray[np.float64]) -> NamedPairs:
    """Replace each name by its position among the distinct names."""
    ends = pl.concat([source, target], rechunk=True)
    codes, firsts = _number_keys(ends.hash().to_numpy())
    names = ends.gather(firsts)
    if not names.gather(codes.view(np.uint32)).equals(ends):  # two names share a hash
        names = ends.unique().sort()
        codes = names.search_sorted(ends).to_numpy().astype(np.int32)
    return NamedPairs(names, codes[: len(source)], codes[len(source) :], count)


@compiled
def _number_keys(keys: NDArray[np.uint64]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Number well-mixed keys in order of appearance. Returns each key's number, and where each number first stands."""
    size = 2
    while size < 2 * len(keys):
        size *= 2
    table = np.zeros(size, np.int32)  # open addressing; holds a number plus 1
    distinct = np.empty(len(keys), np.uint64)
    codes, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.int32)
    found = 0
    for row in range(len(keys)):
        cell = np.int64(keys[row] >> np.uint64(24)) & (size - 1)
        while table[cell] and distinct[table[cell] - 1] != keys[row]:
            cell = (cell + 1) & (size - 1)
        if not table[cell]:
            distinct[found], firsts[found] = keys[row], row
            found += 1
            table[cell] = found
        codes[row] = table[cell] - 1
    return codes, firsts[:found]


@compiled
def sum_by_pair(
    source: NDArray[np.int32], target: NDArray[np.int32], count: NDArray[np.float64], nodes: int
) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]:
    """Sum counts by pair, sorted by source and then target. Ends are below ``nodes``."""
    source, target, count = _sort_by_second(source, target, count, nodes)
    target, source, count = _sort_by_second(target, source, count, nodes)
    pairs = 0
    for row in range(len(count)):
        if pairs and source[row] == source[pairs - 1] and target[row] == target[pairs - 1]:
            count[pairs - 1] += count[row]
        else:
            source[pairs], target[pairs], count[pairs] = source[row], target[row], count[row]
            pairs += 1
    return source[:pairs].copy(), target[:pairs].copy(), count[:pairs].copy()


@compiled
def _sort_by_second(
    first: NDArray[np.int32], second: NDArray[np.int32], count: NDArray[np.float64], nodes: int
) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]:
    """A stable counting sort of all three columns."""
    place = np.zeros(nodes + 1, np.int64)
    for node in second:
        place[np.uint32(node + 1)] += 1
    for node in range(nodes):
        place[node + 1] += place[node]
    new_first, new_second, new_count = np.empty_like(first), np.empty_like(second), np.empty_like(count)
    for row in range(len(count)):
        key = np.uint32(second[row])  # unsigned, which spares numba a test for a negative index
        to = np.uint64(place[key])
        place[key] += 1
        new_first[to], new_second[to], new_count[to] = first[row], second[row], count[row]
    return new_first, new_second, new_count


@compiled
def add_to_ends(
    totals: NDArray[np.float64], source: NDArray[np.int32], target: NDArray[np.int32], count: NDArray[np.float32]
) -> None:
    """Add each pair's count to the totals of both its nodes."""
    for row in range(len(count)):
        totals[np.uint32(source[row])] += count[row]
        totals[np.uint32(target[row])] += count[row]
