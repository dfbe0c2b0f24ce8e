"""Winsorising: a Poisson fit would spend all its components on one huge count, and see nothing else."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stream_lnet.model.changes import MIN_BINS
from stream_lnet.model.counts import Floats
from stream_lnet.model.scan import scan_bins
from stream_lnet.model.timeline import Timeline

_FAR = 10.0  # times the usual count; short of that, a burst is left to the scan's own measure of the noise


@dataclass(frozen=True)
class Outlier:
    """The events of one pair in one bin of the scan, and how many of them the fit kept."""

    source: int
    target: int
    time: float  # of the largest row
    count: float
    kept: float


def winsorised(timeline: Timeline) -> tuple[Timeline, list[Outlier]]:
    """Cut to its usual count a pair that outweighs a whole typical bin, and does so too briefly to be a regime.

    A pair's usual count is the highest that it reaches in as many bins as a regime needs, and at least the median
    count of all pairs. So a pair that is busy for long, or time and again, keeps all its events.
    """
    grid = timeline.grid(scan_bins(timeline.pairs, len(timeline.time)))
    if len(grid) <= 2 * MIN_BINS:
        return timeline, []
    counts, pairs = timeline.tally(grid), timeline.pairs
    typical = float(np.median(counts.count))
    large = np.flatnonzero(counts.count > max(np.median(counts.margins.interval), _FAR * typical))
    keys = pairs.key(counts.source, counts.target)
    suspects = np.flatnonzero(np.isin(keys, keys[large]))
    usual = {key: _usual(counts.count[suspects[keys[suspects] == key]], typical) for key in set(keys[large].tolist())}
    far = [cell for cell in large if counts.count[cell] > _FAR * usual[keys[cell]]]
    if not far:
        return timeline, []

    count, bins, outliers = timeline.count.copy(), timeline.rows(grid), []
    for key, interval in zip(keys[far].tolist(), counts.interval[far], strict=True):
        within = bins[interval]
        rows = within.start + np.flatnonzero(pairs.key(timeline.source[within], timeline.target[within]) == key)
        largest, total = rows[count[rows].argmax()], float(count[rows].sum())
        ends = int(timeline.source[largest]), int(timeline.target[largest])
        outliers.append(Outlier(*ends, float(timeline.time[largest]), total, usual[key]))
        count[rows] *= usual[key] / total
    return replace(timeline, count=count), outliers


def _usual(counts: NDArray[np.float32] | Floats, least: float) -> float:
    return max(float(np.sort(counts)[-MIN_BINS]), least) if len(counts) >= MIN_BINS else least
