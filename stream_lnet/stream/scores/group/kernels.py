"""Compiled loops over tables of counts. A table has the shape (roles, rows, columns) and is float32.

Indices are cast to unsigned types, which spares numba a test for negative ones.
"""

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled, vectorised

Table = NDArray[np.float32]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio: the usual multiplier for hashing
_COPIES = 4  # of a small table, filled in turn: an addition to a cell would otherwise wait for the one before
MAX_RAKES = 25  # the margins that converge slowly are those that hardly affect the cells
RAKE_TOLERANCE = 0.003  # chi-square a column that may be left: far below the noise, which is 1
PRIOR_EVENTS = 0.5  # spread over each row while raking, so that any margins can be met
SHRINK_EVENTS = 1.0  # a cell needs about this many events before its ratio is believed
SKEW_SHARE = 1 / 3  # of the observed count in the variance: makes a Poisson score nearly normal


@compiled
def scatter(table: Table, row_of: NDArray, column_of: NDArray, own: NDArray, other: NDArray, weight: NDArray) -> None:
    """Add weights to one role (rows, columns) of a table. A node mapped to -1 is left out."""
    rows, columns = table.shape
    if _COPIES * 4 * table.size > len(weight):
        for k in range(len(weight)):
            row, column = row_of[np.uint32(own[k])], column_of[np.uint32(other[k])]
            if row >= 0 and column >= 0:
                table[np.uint32(row), np.uint32(column)] += weight[k]
        return
    # The first row and column take what is left out.
    copies = np.zeros((rows + 1) * (columns + 1) * _COPIES, np.float32)
    row_at = ((row_of + 1) * ((columns + 1) * _COPIES)).astype(np.uint32)
    column_at = ((column_of + 1) * _COPIES).astype(np.uint32)
    for k in range(len(weight)):
        copies[row_at[np.uint32(own[k])] + column_at[np.uint32(other[k])] + np.uint64(k & _COPIES - 1)] += weight[k]
    cells = copies.reshape(rows + 1, columns + 1, _COPIES)
    for row in range(rows):
        for column in range(columns):
            for copy in range(_COPIES):
                table[row, column] += cells[row + 1, column + 1, copy]


@compiled
def add_activity(activity: NDArray, factors: NDArray, source: NDArray, target: NDArray, weight: NDArray) -> None:
    """Add each weight, times the (2, slots) factors of its ends, to what its source sent and its target received."""
    k, size = np.uint64(0), np.uint64(len(weight))
    while k < size:
        i, run = np.uint32(source[k]), 0.0
        own = factors[0, i]
        while k < size and np.uint32(source[k]) == i:
            j = np.uint32(target[k])
            value = weight[k] * own * factors[1, j]
            activity[1, j] += value
            run += value
            k += np.uint64(1)
        activity[0, i] += run


@compiled
def rescaled(factors: NDArray, source: NDArray, target: NDArray, weight: NDArray) -> NDArray:
    """Each weight times the (2, slots) factors of its ends."""
    result = np.empty_like(weight)
    for k in range(len(weight)):
        result[k] = weight[k] * factors[0, np.uint32(source[k])] * factors[1, np.uint32(target[k])]
    return result


@vectorised
def of_pair_fold(source: NDArray, target: NDArray, weight: NDArray, fold: int) -> NDArray:
    """The weights of half the pairs, chosen as if by lot and alike in both directions, and zeros for the others."""
    result = np.empty_like(weight)
    for k in range(len(source)):
        low, high = np.uint64(min(source[k], target[k])), np.uint64(max(source[k], target[k]))
        mixed = (low << np.uint64(32) | high) * GOLDEN
        result[k] = weight[k] * np.float32(((mixed ^ mixed >> np.uint64(29)) * GOLDEN) >> np.uint64(63) == fold)
    return result


@vectorised
def rake(counts: Table, baseline: Table, observed: Table, expected: Table, inflation: NDArray) -> None:
    """Scale one role of `baseline` to the row and column sums of `counts`, which takes out node activity.

    Fills `observed` (the counts in rows and columns that the baseline knows), `expected`, and for each row the
    `inflation` of the variance by the baseline's own noise. All three must come in as zeros.
    """
    rows, columns = counts.shape
    known = np.zeros(columns, np.float32)
    for i in range(rows):
        for c in range(columns):
            known[c] += baseline[i, c]
    if known.sum() <= 0:
        return
    prior = known * np.float32(PRIOR_EVENTS / known.sum())
    present = (known > 0).astype(np.float32)
    active, totals, sums = np.empty(rows, np.int64), np.empty(rows, np.float32), np.zeros(columns, np.float32)
    size = 0
    for i in range(rows):
        total, past = np.float32(0), np.float32(0)
        for c in range(columns):
            total += counts[i, c] * present[c]
            past += baseline[i, c]
        if total > 0 and past > 0:
            active[size], totals[size] = i, total
            size += 1
            for c in range(columns):
                sums[c] += counts[i, c] * present[c]
    if size == 0:
        return
    scale, fitted = (sums > 0).astype(np.float32), np.empty(columns, np.float32)
    for _ in range(MAX_RAKES):
        fitted[:] = 0
        for k in range(size):
            i, mass = active[k], np.float32(1e-30)
            for c in range(columns):
                mass += (baseline[i, c] + prior[c]) * scale[c]
            factor = totals[k] / mass
            for c in range(columns):
                fitted[c] += (baseline[i, c] + prior[c]) * factor
        gap = 0.0
        for c in range(columns):
            if sums[c] > 0:
                gap += (sums[c] - fitted[c] * scale[c]) ** 2 / sums[c]
                scale[c] = sums[c] / fitted[c]
        if gap < RAKE_TOLERANCE * columns:
            break
    for k in range(size):
        i, mass, past = active[k], np.float32(0), np.float32(0)
        for c in range(columns):
            mass += baseline[i, c] * scale[c]
            past += baseline[i, c] * np.float32(scale[c] > 0)
        if mass > 0:
            factor, both = totals[k] / mass, totals[k] + past
            # The variance of a two-sample permutation test.
            inflation[i] = both / past * both / max(both - 1, both / 2)
            for c in range(columns):
                observed[i, c] = counts[i, c] * present[c]
                expected[i, c] = baseline[i, c] * scale[c] * factor


@vectorised
def project(
    seed_observed: Table, seed_expected: Table, observed: Table, expected: Table, inflation: NDArray
) -> NDArray:
    """Measure a residual along the pattern that another residual, the seed, suggests.

    The pattern is the seed's shrunken ratio of observed to expected, close to a log ratio but bounded.

    Returns
    -------
    (4, rows): the score, its variance under Poisson noise, the seed's chi-square, and its degrees of freedom.
    """
    roles, rows, columns = observed.shape
    result = np.zeros((4, rows))
    shrink, half = np.float32(SHRINK_EVENTS), np.float32(0.5)
    for r in range(roles):
        for i in range(rows):
            share = np.float32(max(SKEW_SHARE, 1 - 1 / inflation[r, i]) if inflation[r, i] > 0 else 0)
            share = min(share, half)
            score = first = second = total = square = freedom = np.float32(0)
            for c in range(columns):
                gap = seed_observed[r, i, c] - seed_expected[r, i, c]
                mean = half * (seed_observed[r, i, c] + seed_expected[r, i, c])
                inverse = np.float32(1) / (mean + shrink)
                pattern = gap * inverse
                square += gap * pattern
                freedom += mean * inverse
                residual = observed[r, i, c] - expected[r, i, c]
                mass = expected[r, i, c] + share * residual
                score += pattern * residual
                first += pattern * mass
                second += pattern * pattern * mass
                total += mass
            result[2, i] += square
            result[3, i] += freedom
            if total > 0:
                result[0, i] += score
                result[1, i] += max(second - first * first / total, 0) * inflation[r, i]
    return result
