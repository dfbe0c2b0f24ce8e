"""Adaptive merging in the default method: a cold fit on fine bins, then the changes in its temporal statistics."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_lnet.model.changes import MIN_BINS, Statistics, find_changes
from stream_lnet.model.counts import Counts
from stream_lnet.model.factors import Factors
from stream_lnet.model.solver import solve
from stream_lnet.model.start import spectral_start
from stream_lnet.model.timeline import Timeline

SCAN_RANKS = (8, 8, 4)  # what these cannot express is left to the scans of the single intervals
FALSE_CHANGE_CHANCE = 0.005  # that a log without any change gets one
_BINS = (32, 256)  # fewer bins could not show their own noise; more cost time and hide faint changes
_LEAST_BIN_EVENTS = 6  # in a tiny log, the fewest for which a bin's mean is anything like normal
_SHRINKAGE = 0.5  # keeps components a little under the noise edge: merging pools them, and discounts mere noise
_TOLERANCE, _ITERATIONS = 0.02, 20  # the statistics need the directions, not the last digits
_RESCAN_BINS = 16  # a shorter interval is too short to show its own noise


def scan_bins(timeline: Timeline) -> int:
    """About one event for each node in each bin, within limits."""
    nodes = timeline.pairs.sources + timeline.pairs.targets
    return int(max(1, min(np.clip(timeline.total / nodes, *_BINS), timeline.total / _LEAST_BIN_EVENTS)))


def scan(counts: Counts, use_volume: bool, intervals: int | None = None) -> NDArray[np.intp]:
    """The bins of `counts`, none empty, in which a new interval starts.

    A fit of low rank follows the strongest changes and may be blind to others, so each interval found is scanned
    again with a fit of its own. A cold fit does not know the order of its bins, so its noise makes no trend.

    Parameters
    ----------
    use_volume
        Whether a change in the total rate counts as a change.
    intervals
        The number of intervals, if it is not to be chosen.
    """
    level = FALSE_CHANGE_CHANCE / counts.intervals
    if intervals == 1 or (intervals is None and counts.intervals < 2 * MIN_BINS):
        return np.zeros(0, np.intp)
    if intervals is not None:
        return find_changes(_fitted_statistics(counts, use_volume), level, intervals)
    starts: list[int] = []
    pending = [(0, counts.intervals)]
    while pending:
        first, last = pending.pop()
        found = first + find_changes(_fitted_statistics(_part(counts, first, last), use_volume), level)
        if len(found):
            starts += found.tolist()
            # A change may lie in the bin on either side of a start, so both are left out.
            parts = zip([first, *(found + 1)], [*(found - 1), last], strict=True)
            pending += [(begin, end) for begin, end in parts if end - begin >= _RESCAN_BINS]
    return np.sort(np.array(starts, np.intp))


def temporal_statistics(counts: Counts, factors: Factors) -> Statistics:
    """The mean and covariance of ``S x1 u x2 v`` over each bin's events: all that the likelihood of w depends on."""
    first, second, third = factors.ranks
    left = (factors.source_factors @ factors.core.reshape(first, -1)).reshape(-1, second, third)
    means, covariances = [], []
    for begin, end in pairwise(counts.bounds):
        features = np.einsum(
            "eb,ebc->ec", factors.target_factors[counts.target[begin:end]], left[counts.source[begin:end]]
        )
        share = counts.count[begin:end] / counts.count[begin:end].sum(dtype=np.float64)
        means.append(share @ features)
        features -= means[-1]
        covariances.append((features.T * share) @ features)
    return Statistics(np.array(means), np.array(covariances), counts.margins.interval)


def _fitted_statistics(counts: Counts, use_volume: bool) -> Statistics:
    start = spectral_start(counts, SCAN_RANKS)
    fitted = solve(counts, start, shrinkage=_SHRINKAGE, tolerance=_TOLERANCE, max_iterations=_ITERATIONS)
    statistics = temporal_statistics(counts, fitted.factors)
    if not use_volume:
        return statistics
    # The log of a Poisson count has the variance of a mean of that many events of unit variance.
    covariance = np.pad(statistics.covariance, ((0, 0), (0, 1), (0, 1)))
    covariance[:, -1, -1] = 1
    volume = np.log(statistics.events / counts.exposure)
    return Statistics(np.c_[statistics.mean, volume - volume.mean()], covariance, statistics.events)


def _part(counts: Counts, first: int, last: int) -> Counts:
    cells = slice(counts.bounds[first], counts.bounds[last])
    return replace(
        counts,
        source=counts.source[cells],
        target=counts.target[cells],
        count=counts.count[cells],
        bounds=counts.bounds[first : last + 1] - cells.start,
        exposure=counts.exposure[first:last],
    )
