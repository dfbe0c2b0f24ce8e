"""From events to counts by pair, in time linear in the events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.messages.batch import EventBatch
from stream_lnet.messages.numbering import number_ids, recode, used


@dataclass(frozen=True)
class NamedPairs:
    """Events whose ends are positions in ``names``. A pair may stand many times, and the order means nothing."""

    names: pl.Series
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    count: NDArray[np.float64]

    @classmethod
    def of(cls, batch: EventBatch) -> Self:
        """A copy, which lets go of any larger batch that this one was cut from."""
        batch = batch.trimmed()
        return cls(batch.ids, batch.source_code.copy(), batch.target_code.copy(), batch.count.astype(np.float64))


def joined(pieces: Sequence[NamedPairs]) -> NamedPairs:
    """All the events, under names that are distinct and all in use."""
    marks = np.concatenate([used(piece.source, piece.target, len(piece.names)) for piece in pieces])
    codes = np.zeros(len(marks), np.int32)
    names, codes[marks] = number_ids(pl.concat([piece.names for piece in pieces], rechunk=True).filter(marks))
    count = np.concatenate([piece.count for piece in pieces])
    source, target = np.empty((2, len(count)), np.int32)
    row = name = 0
    for piece in pieces:
        recode(piece.source, codes[name:], source[row:])
        recode(piece.target, codes[name:], target[row:])
        row, name = row + len(piece.count), name + len(piece.names)
    return NamedPairs(names, source, target, count)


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
