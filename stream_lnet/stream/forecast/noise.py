"""The noise of a series, and the standard score of a count under it.

Noise has a part that grows like the count (the dispersion: 1 event for Poisson counts) and a part that grows like its
square (the variance of the log ratio). Each is estimated as if it were the whole, and a score is the lesser of the two
that they give: few events cannot make much of a ratio, nor many events much of a small one.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import inlined, kernel
from stream_lnet.stream.forecast.series import MEASURE_SHIFT, SLOW, Measure, Values
from stream_lnet.stream.quantiles import FadingQuantiles

PRIOR_BINS = 4.0  # the weight of its peers in a series' own noise, in bins and in bursts
LEAST_SPREAD = 0.03  # of a log ratio: no series is trusted to stay steadier than this
LEAST_DISPERSION = 0.2  # in events: clockwork is trusted to be five times as regular as chance
MOST_DISPERSION = 8.0  # in events, for a fall: past this it is the rate that varies, which cannot empty a bin
POWER = 0.25  # of the Box-Cox scale of a rise: on a log scale, a noisy series could never be flooded
RECURRING = 0.025  # the presence of a series that was there more than once of late
STEADY = 0.9  # the presence from which a series counts as always there
PEER_BINS = 512  # over which the noise of peers is averaged
MOST_PEERS = 4096  # series that are asked: enough for medians within a few percent
BURSTS = 0.45  # how far above the median of its peers the dispersion of such a series is taken
ROUTINE_BURSTS = 0.05  # the share of bins that have a burst as large as a routine one
BURST_MARGIN = 1.5
UNIT_BINS = 64  # over which the unit of a count is averaged

UNIT, DISPERSION, VARIANCE = 0, 1, 2  # the columns of `Peers.table`; there are two variances, fast and slow


@dataclass
class Peers:
    """What the series of each measure have in common: the unit of a count, and their typical noise."""

    table: Values = field(default_factory=lambda: np.tile([1.0, 1.0, 0.01, 0.01], (len(Measure), 1)))
    bounds: Values = field(default_factory=lambda: np.zeros(2))  # logs of the finest step and the least count
    bins: int = 0
    # Each bin's largest rise, in events, among the series that are not always there; and the least that is news.
    bursts: FadingQuantiles = field(default_factory=lambda: FadingQuantiles.of(len(Measure), 0.5, 1e6))
    usual_burst: Values = field(default_factory=lambda: np.zeros(len(Measure)))

    @property
    def unit(self) -> float:
        """What one event weighs in the stream's counts, which may be calls, bytes or a rate."""
        return float(self.table[Measure.PAIR, UNIT])

    def see(self, counts: NDArray[np.float32]) -> None:
        """Take the counts of a bin's pairs. An event is no less than a step between two, and no more than the least."""
        self.bins += 1
        _follow_bounds(np.sort(counts[:: 1 + len(counts) // 1024]), 1 / min(self.bins, UNIT_BINS), self.bounds)
        if self.bins == 1:
            self.table[: Measure.TARGETS, [UNIT, DISPERSION]] = np.exp(self.bounds[0])

    def see_rises(self, largest: Values, pairs: int) -> None:
        """Take by measure the largest rise of a series that is not always there, in a bin with so many pairs."""
        for measure in (Measure.SENT, Measure.RECEIVED):
            largest[measure] = max(largest[measure], largest[Measure.PAIR])
        self.bursts.add(largest / self.table[:, UNIT], pairs)

    def measure(self, rows: NDArray[np.void]) -> None:
        """Move towards the medians of the series that have a past: slowly, since scores are calibrated in them."""
        old = self.table.copy()
        known = (rows["presence"] > RECURRING).nonzero()[0]
        rows = rows.take(known[:: 1 + len(known) // MOST_PEERS])
        rows = rows.take(((rows["weight"] >= 2) & (rows["pearson"][:, 1] > 0)).nonzero()[0])
        measures, steady = rows["key"] >> MEASURE_SHIFT, rows["presence"] >= STEADY
        dispersions = _sorted_by(measures, rows["pearson"][:, 0] / rows["pearson"][:, 1])
        variances = [_sorted_by(measures[steady], each[steady]) for each in rows["squares"].T / rows["weight"]]
        for measure in range(Measure.PAIR, len(Measure)):
            if len(peers := dispersions[measure]):
                # A series that is seldom there is seen in bursts, and a few small ones do not show how large they get.
                seldom = 1 - len(variances[0][measure]) / len(peers)
                self.table[measure, DISPERSION] = _quantile(peers, 0.5 + BURSTS * seldom)
                if measure == Measure.PAIR:
                    self.table[: Measure.TARGETS, UNIT] = _quantile(peers, 0.5)
            if len(variances[0][measure]):
                self.table[measure, VARIANCE:] = [_quantile(each[measure], 0.5) for each in variances]
        rate = 1 if self.bins < UNIT_BINS / 2 else 8 / min(self.bins, PEER_BINS)
        self.table = (self.table + 1e-9 * old) ** rate * old ** (1 - rate)
        self.table[: Measure.TARGETS, UNIT] = min(max(self.unit, math.exp(self.bounds[0])), math.exp(self.bounds[1]))
        self.table[Measure.TOTAL, DISPERSION] = self.unit
        share = max(ROUTINE_BURSTS, min(PRIOR_BINS / max(self.bursts.effective_bins, 1), 0.5))
        common, routine = self.bursts.reached_by([0.5, share])
        tail = np.sqrt(np.divide(routine, common, out=np.zeros(len(common)), where=common > 0))  # heavy ones go further
        self.usual_burst = routine * np.maximum(tail, BURST_MARGIN) * self.table[:, UNIT]
        self.table[:, DISPERSION] = np.maximum(self.table[:, UNIT], self.table[:, DISPERSION])


@kernel
def _follow_bounds(ordered: Any, rate: float, bounds: Any) -> None:
    """Move the logs of the finest step and of the least count towards those of some counts, ascending."""
    finest = least = np.float64(ordered[0])
    for place in range(1, len(ordered)):
        step = np.float64(ordered[place]) - ordered[place - 1]
        finest = step if 1e-5 * ordered[place] < step < finest else finest
    bounds[0] += rate * (math.log(finest) - bounds[0])
    bounds[1] += rate * (math.log(least) - bounds[1])


def _sorted_by(measures: NDArray[np.int64], values: NDArray[np.float32]) -> list[NDArray[np.float32]]:
    """Return for each measure its values, ascending. None is negative, so their bits sort as they do."""
    ordered = np.sort(measures << 32 | values.view(np.uint32)).astype(np.uint32).view(np.float32)
    ends = np.bincount(measures, minlength=len(Measure)).cumsum().tolist()
    return [ordered[start:end] for start, end in pairwise([0, *ends])]


def _quantile(ordered: NDArray[np.float32], share: float) -> float:
    below, part = divmod(share * (len(ordered) - 1), 1)
    return float(ordered[int(below)]) * (1 - part) + float(ordered[int(below) + bool(part)]) * part


@inlined
def soft_zero(expected: float, unit: float) -> float:
    """Return what is added to counts before a logarithm, so that silence is far but not infinitely so."""
    return 0.5 * unit + 0.01 * expected


@inlined
def log_ratio(observed: float, expected: float, unit: float) -> float:
    zero = soft_zero(expected, unit)
    return math.log((observed + zero) / (expected + zero))


@inlined
def variance_of(row: Any, peers: Any, baseline: int) -> float:
    own = (row.squares[baseline] + PRIOR_BINS * peers[VARIANCE + baseline]) / (row.weight + PRIOR_BINS)
    return max(own, LEAST_SPREAD * LEAST_SPREAD)


@inlined
def correlation_of(row: Any) -> float:
    """Return the lag-one autocorrelation of the errors of the slow forecast."""
    return min(max(row.products / (row.squares[SLOW] + 1e-9), 0.0) + 1 / (row.weight + PRIOR_BINS), 1.0)


@inlined
def dispersion_of(row: Any, peers: Any) -> float:
    prior = PRIOR_BINS * peers[DISPERSION]
    own = (row.pearson[0] + prior * peers[DISPERSION]) / (row.pearson[1] + prior)
    return max(own, LEAST_DISPERSION * peers[UNIT])


@inlined
def standard_score(
    observed: float, expected: float, bins: float, memory: float, unit: float, variance: float, dispersion: float
) -> float:
    """Return how far a count over some bins lies from one that was expected on the strength of ``memory`` bins.

    ``variance`` is that of the log ratio of such a sum. The result is not negative.
    """
    rising = observed > expected
    # Jeffreys' half event, or half burst, keeps a rate that has only ever been zero from being certain.
    mean = max(expected, 0.5 * max(unit, dispersion) * bins / (memory + 1)) if rising else expected
    if observed == expected or (rising and observed <= mean):
        return 0.0
    deviance = 2 * ((observed * math.log(observed / mean) if observed > 0 else 0.0) - observed + mean)
    deviance /= dispersion if rising else min(dispersion, MOST_DISPERSION * unit)
    ratio = log_ratio(observed, expected, unit * bins)
    if rising:
        ratio = math.expm1(POWER * ratio) / POWER
    squared = min(deviance, ratio * ratio / variance)
    return math.sqrt(max(squared, 0.0) * memory / (memory + bins))


def distances(rows: Any, chosen: Any, peers: Values, observed: Values, expected: Values) -> Values:
    """Return the signed standard score of one bin of each chosen row."""
    scores = np.zeros(len(chosen))
    _fill_distances(rows, chosen, peers, observed, expected, scores)
    return scores


@kernel
def _fill_distances(rows: Any, chosen: Any, peers: Any, observed: Any, expected: Any, scores: Any) -> None:
    for place in range(len(chosen)):
        row = rows[chosen[place]]
        peer = peers[row.key >> MEASURE_SHIFT]
        variance, dispersion = variance_of(row, peer, row.lead), dispersion_of(row, peer)
        score = standard_score(observed[place], expected[place], 1.0, row.memory, peer[UNIT], variance, dispersion)
        scores[place] = math.copysign(score, observed[place] - expected[place])
