"""Whether a boundary is more than runs of events on single pairs.

A conversation that outlasts a few bins looks like a regime to the scan. Here the pair is the unit of evidence: with
no change, the ways in which the pairs divide their events between two intervals are independent of each other,
however bursty each one is. A change makes pairs lean together.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from stream_lnet.model.counts import Counts, Floats

_POISSON_LIKE = 1.3  # below this dispersion there are no runs, and the scan's own, stronger test stands
LONG_BINS = 16  # a shorter interval is too short to show its own noise
_PLAIN = 10.0  # times the dispersion within two intervals: no runs explain that, however few pairs there are to agree
_DOUBTED_STARTS = 2  # runs that fool the scan do so all along a log, not once or twice
_FULL_SAY = 10.0  # events after which a pair's weight stops growing
_RANK = 5  # of the patterns along which the pairs are compared
_POWER_ROUNDS = 6  # a pattern that needs more is too faint to confirm anything


def confirmed(counts: Counts, starts: NDArray[np.intp], level: float) -> NDArray[np.intp]:
    """Drop, weakest first, the starts whose two intervals differ with a chance above ``level`` under such noise.

    This test is blind to faint changes. So if only a few starts fail it, the scan was sound, and all are kept.
    """
    if len(starts) <= _DOUBTED_STARTS:
        return starts

    bounds = [0, *starts.tolist(), counts.intervals]
    # A change may lie in the bin on either side of a start, so those are left out.
    within = [_dispersion(counts, a + 1, (a + b) // 2, b - 1) if b - a > 3 else np.inf for a, b in pairwise(bounds)]
    if np.median(np.where(np.diff(bounds) >= LONG_BINS, within, np.inf)) < _POISSON_LIKE:
        return starts
    plain = {
        start
        for at, start in enumerate(starts.tolist())
        if _dispersion(counts, *bounds[at : at + 3]) > _PLAIN * max(*within[at : at + 2], 1.0)
    }

    @cache
    def chance(first: int, start: int, end: int) -> float:
        if start in plain or _dispersion(counts, first, start, end) < _POISSON_LIKE:
            return 0.0
        return _chance(counts, first, start, end)

    def pruned(kept: list[int]) -> list[int]:
        while kept:
            edges = [0, *kept, counts.intervals]
            chances = [chance(*edges[at : at + 3]) for at in range(len(kept))]
            if max(chances) <= level:
                break
            del kept[int(np.argmax(chances))]
        return kept

    def restored(first: int, end: int) -> list[int]:
        """A faint change fails between two short intervals, and stands once they have grown."""
        inner = [start for start in starts.tolist() if first < start < end]
        best = min(inner, key=lambda start: chance(first, start, end), default=None)
        if best is None or chance(first, best, end) > level:
            return []
        return [*restored(first, best), best, *restored(best, end)]

    kept = pruned(starts.tolist())
    again = [start for span in pairwise([0, *kept, counts.intervals]) for start in restored(*span)]
    kept = pruned(sorted(kept + again))
    return starts if len(starts) - len(kept) <= _DOUBTED_STARTS else np.array(kept, np.intp)


def _leans(counts: Counts, *bins: int) -> tuple[NDArray[np.int64], Floats, Floats, float]:
    """Each pair's key, its events in two runs of bins, and its excess in the first; and that run's share of all."""
    first, middle, end = counts.bounds[list(bins)]
    pairs, count = counts.pairs, counts.count[first:end].astype(np.float64)
    keys, pair = np.unique(pairs.key(counts.source[first:end], counts.target[first:end]), return_inverse=True)
    total, early = np.bincount(pair, count), np.bincount(pair[: middle - first], count[: middle - first], len(keys))
    share = early.sum() / total.sum()
    return keys, total.astype(np.float64, copy=False), early - share * total, share


def _dispersion(counts: Counts, first: int, middle: int, end: int) -> float:
    """How unevenly the pairs divide their events between two runs of bins; 1 for Poisson noise."""
    _, total, lean, share = _leans(counts, first, middle, end)
    return float(np.mean(lean**2 / total) / (share * (1 - share)))


def _chance(counts: Counts, first: int, middle: int, end: int) -> float:
    """For the bins from ``first`` to ``middle`` against those from there to ``end``."""
    pairs, (keys, total, lean, _) = counts.pairs, _leans(counts, first, middle, end)
    lean /= np.sqrt(total * (1 + total / _FULL_SAY))
    # Where one interval is short, most leans are small and of one sign. Their own squares would then understate the
    # noise, so each test is also held to the variance of all pairs of about that size.
    size = np.log2(1 + total).astype(np.intp)
    spreads = np.abs(lean), np.sqrt(np.bincount(size, lean**2) / np.maximum(np.bincount(size), 1))[size]
    source, target = np.divmod(keys, pairs.targets)
    rng = np.random.default_rng(0)

    def patterns(values: Floats) -> tuple[Floats, Floats, Floats]:
        """For each pair, its two ends in the strongest patterns of a matrix; and the sizes of those."""
        matrix = sparse.csr_array((values, (source, target)), (pairs.sources, pairs.targets))
        left, sizes, right = _leading(matrix + matrix.T if pairs.symmetric else matrix, rng)
        return left[source], right[target], sizes

    # The usual patterns rest on the totals alone, and a new one is learned on some pairs and measured on the others.
    left, right, _ = patterns(np.log1p(total))
    features = (left[:, :, None] * right[:, None, :]).reshape(len(keys), -1)
    usual = max(_along(lean, spread, features) for spread in spreads)
    half, scores = rng.random(len(keys)) < 0.5, []
    for learned in (half, ~half):
        left, right, sizes = patterns(lean * learned)
        pattern = (left * right) @ sizes**2 * ~learned
        scores.append(pattern @ lean / max([1e-300, *(float(np.linalg.norm(pattern * each)) for each in spreads)]))
    if pairs.symmetric:
        activity = _by_node(np.r_[source, target[source != target]], np.r_[lean, lean[source != target]])
    else:
        activity = _by_node(np.r_[source, pairs.sources + target], np.r_[lean, lean])
    return float(min(usual, special.ndtr(-np.mean(scores)), activity))


def _along(lean: Floats, spread: Floats, features: Floats) -> float:
    """The chance of so large a sum along these features, if each lean has this standard deviation."""
    terms = features * spread[:, None]
    values, axes = np.linalg.eigh(terms.T @ terms)
    usable = values > 1e-9 * values[-1]
    return float(
        special.chdtrc(max(usable.sum(), 1), ((lean @ features @ axes[:, usable]) ** 2 / values[usable]).sum())
    )


def _by_node(node: NDArray[np.int64], lean: Floats) -> float:
    """The chance that the pairs of each node agree this well: a change in activity."""
    degree, first, second, fourth = (np.bincount(node, lean**power) for power in (0, 1, 2, 4))
    weight = 1 / (degree + degree[degree > 0].mean())
    variances = 2 * weight**2 * np.maximum(second**2 - fourth, 0)
    if not variances.any():
        return 1.0
    freedom = variances.sum() ** 3 / (variances**1.5).sum() ** 2  # of the chi-square with the same skew
    score = weight @ (first**2 - second) / np.sqrt(variances.sum())
    return float(special.chdtrc(freedom, max(freedom + score * np.sqrt(2 * freedom), 0)))


def _leading(matrix: sparse.csr_array, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """The leading singular vectors and values, with busy rows and columns scaled down so that hubs do not decide."""
    rows, columns = (np.asarray(matrix.multiply(matrix).sum(axis)) for axis in (1, 0))
    rows, columns = (1 / np.sqrt(sums + sums.mean() + 1e-300)[:, None] for sums in (rows, columns))
    right = rng.standard_normal((matrix.shape[1], _RANK))
    for _ in range(_POWER_ROUNDS):
        left = np.linalg.qr(rows * (matrix @ (columns * right)))[0]
        right = columns * (matrix.T @ (rows * left))
    right, sizes, turn = np.linalg.svd(right, full_matrices=False)
    return rows * (left @ turn.T), sizes, columns * right
