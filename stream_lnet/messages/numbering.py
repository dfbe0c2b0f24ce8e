"""Numbers in place of ids, so that all later steps work on integers."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.compiled import compiled

Codes = NDArray[np.int32]


def number_by_hash(cells: pl.Series) -> tuple[pl.Series, Codes]:
    """The distinct cells, and each cell's position among them.

    Cells are compared by a 64-bit hash, which is several times as fast as a cast to Categorical. Among 100,000
    different ids, two share a hash with a chance of 3e-10.
    """
    codes, firsts = _number_keys(cells.hash().to_numpy())
    return cells.gather(firsts), codes


def number_ids(cells: pl.Series) -> tuple[pl.Series, Codes]:
    """Like `number_by_hash`, but right even for ids that were chosen to share a hash."""
    ids, codes = number_by_hash(cells)
    if not ids.gather(codes.view(np.uint32)).equals(cells):
        ids = cells.unique().sort()
        codes = ids.search_sorted(cells).to_numpy().astype(np.int32)
    return ids, codes


@compiled
def _number_keys(keys: NDArray[np.uint64]) -> tuple[Codes, NDArray[np.uint32]]:
    """Number well-mixed keys in order of appearance. Returns each key's number, and where each number first stands."""
    size = 2
    while size < 2 * len(keys):
        size *= 2
    table, mask = np.zeros(size, np.uint32), np.uint64(size - 1)  # open addressing; holds a number plus 1
    distinct = np.empty(len(keys) + 1, np.uint64)
    codes, firsts = np.empty(len(keys), np.int32), np.empty(len(keys), np.uint32)
    found = 0
    for row in range(len(keys)):
        cell = keys[row] >> np.uint64(24) & mask
        while table[cell] and distinct[table[cell]] != keys[row]:
            cell = cell + np.uint64(1) & mask
        if not table[cell]:
            firsts[found] = row
            found += 1
            table[cell], distinct[found] = found, keys[row]
        codes[row] = table[cell] - 1
    return codes, firsts[:found]


@compiled
def recode(codes: Codes, new: Codes, out: Codes) -> Codes:
    """``out[:] = new[codes]``, at three times NumPy's speed. The codes are trusted to be in range."""
    for row in range(len(codes)):
        out[row] = new[np.uint32(codes[row])]
    return out


@compiled
def used(source: Codes, target: Codes, ids: int) -> NDArray[np.bool_]:
    """(ids,) which numbers stand in either column."""
    marks = np.zeros(ids, np.bool_)
    for row in range(len(source)):
        marks[np.uint32(source[row])] = marks[np.uint32(target[row])] = True
    return marks
