"""Checked events in their compact form: each id is stored once, and rows refer to it by number."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.messages.batch import EventBatch

_TABLE_BITS = 18  # a table this large stays in the CPU's cache, and has room for the ids of a chunk


@dataclass(frozen=True)
class Rows:
    """Events in columns of equal length, and the ids that they refer to."""

    ids: pl.Series  # may hold an id twice, or one that no row uses
    source: NDArray[np.int32]  # positions in ids
    target: NDArray[np.int32]
    time: NDArray[np.float64]
    count: NDArray[np.float64]
    origin: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | NDArray[np.intp] | NDArray[np.bool_]) -> "Rows":
        columns = (self.source, self.target, self.time, self.count, self.origin)
        return Rows(self.ids, *(column[rows] for column in columns))  # type: ignore[arg-type]

    def is_sorted(self) -> bool:
        return bool(np.all(self.time[1:] >= self.time[:-1]))

    def sorted(self) -> "Rows":
        """In time order; rows of one time keep their order."""
        return self if self.is_sorted() else self[np.argsort(self.time, kind="stable")]

    def compacted(self) -> "Rows":
        """Without the ids that no row uses."""
        used = np.zeros(len(self.ids), dtype=bool)
        used[self.source] = used[self.target] = True
        position = np.cumsum(used, dtype=np.int32) - 1
        ids = self.ids.filter(used)
        return Rows(ids, position[self.source], position[self.target], self.time, self.count, self.origin)

    def batch(self) -> EventBatch:
        source, target = (self.ids.gather(codes.view(np.uint32)) for codes in (self.source, self.target))
        return EventBatch(source, target, self.time, self.count, self.origin)


def concatenate(parts: Sequence[Rows]) -> Rows:
    """One after another."""
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0, *(len(part.ids) for part in parts[:-1])], dtype=np.int32)
    return Rows(
        pl.concat([part.ids for part in parts], rechunk=True),
        np.concatenate([part.source + offset for part, offset in zip(parts, offsets, strict=True)]),
        np.concatenate([part.target + offset for part, offset in zip(parts, offsets, strict=True)]),
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("time", "count", "origin")),
    )


def number_ids(cells: pl.Series) -> tuple[pl.Series, NDArray[np.int32]]:
    """The distinct cells, and each cell's position among them.

    Cells are compared by a 64-bit hash, which is several times as fast as a cast to Categorical. In a chunk of
    100,000 different ids, two share a hash with a chance of 3e-10.
    """
    hashes = cells.hash().to_numpy()
    owner = np.empty(1 << _TABLE_BITS, dtype=np.int32)
    rows = np.arange(len(cells), dtype=np.int32)
    # Each round, one row takes each slot of the table, and stands for the rows there that have its hash.
    slots = (hashes >> np.uint64(64 - _TABLE_BITS)).view(np.int64)
    owner[slots] = rows
    leader = owner.take(slots)
    waiting = np.flatnonzero(hashes.take(leader) != hashes)
    while len(waiting):
        slots = (hashes[waiting] & np.uint64(len(owner) - 1)).view(np.int64)
        owner[slots] = waiting
        leader[waiting] = owner.take(slots)
        waiting = waiting[hashes.take(leader[waiting]) != hashes[waiting]]
    leaders = np.flatnonzero(leader == rows)
    rows[leaders] = np.arange(len(leaders), dtype=np.int32)
    return cells.gather(leaders), rows.take(leader)
