"""The decision: merge the bins by their place on a spare factor, and keep a cut only if it beats the noise."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_lnet.model.merging import merge
from stream_lnet.stream.structure.calibration import freedom, merge_penalty, run_inflation, tail_evidence
from stream_lnet.stream.structure.contrast import contrast
from stream_lnet.stream.structure.traces import WEAKER_HALF, Probe, Scatter, Trace, old_agreements, trace

SHORTEST_REGIME = 2  # bins: one odd bin is no regime
CUTS = 16  # tried at each bin: 4 views, and about 4 places that differ enough to count
PLACEMENT_ROUNDS = 3  # the factor is learned from the cut and the cut from the factor; two rounds nearly always agree
PLACE_LIMITS = (-1.0, 1.5)  # an odd bin pulls no harder than this
PLAUSIBLE_NATS = 3.0  # places within this log likelihood of the best make about a 95% interval
SHRUNKEN = 0.7  # a cut is kept when it looks large, so even a true one may shrink to this share
SHORTEST_DRIFT = 16  # bins; a change that is complete sooner is a step
UPHEAVAL = 0.15  # share of events that must move before a change is told however restless the stream is
LIKENESS = 0.7  # old bins that went this share of the way are precedents
SIMILAR_VOLUME = 1.5  # damping bends with volume, so past this ratio the raw counts must agree
UNLIKE_VOLUME = 4.0  # and from this ratio on, with all the evidence that is needed


@dataclass(frozen=True)
class Cut:
    """The first bin of a new interval, as positions in the window."""

    position: int
    earliest: int
    latest: int
    evidence: float


def find_cut(probe: Probe, guess: int, needed: float) -> Cut | None:
    """The start of the newest interval, if adaptive merging keeps it apart with the `needed` evidence."""
    last, penalty = len(probe.layers) - SHORTEST_REGIME, merge_penalty(needed + np.log10(CUTS))
    position = min(max(guess, probe.first + SHORTEST_REGIME), last)
    for attempt in range(PLACEMENT_ROUNDS):
        if not probe.first + SHORTEST_REGIME <= position <= last:
            return None
        traced = trace(probe, position)
        scatter = Scatter.of(traced, position, probe.view.split)
        places, precision = (values[probe.first :] for values in traced.places(slice(position, None)))
        places, precision = places.clip(*PLACE_LIMITS), precision / scatter.variance
        start = _newest_start(places, precision, penalty)
        if start is None:
            return None
        if probe.first + start == position or attempt == PLACEMENT_ROUNDS - 1:
            break
        position = probe.first + start
    evidence, start = _evidence(traced, position, scatter), position - probe.first
    if (
        evidence < needed
        or _is_drift(places, precision, start)
        or (_is_small(probe, position) if probe.view.split else _is_coincidence(probe, traced, position, needed))
        or _is_volume(probe, position, needed)
    ):
        return None
    support = np.cumsum((precision * (places - 0.5))[::-1])[::-1]
    plausible = probe.first + np.flatnonzero(support >= support[start] - PLAUSIBLE_NATS)
    return Cut(position, int(plausible.min()), int(plausible.max()), evidence)


def has_lapsed(probe: Probe, cut: int, fresh: int) -> bool:
    """Whether the bins from `fresh` on, which had no say in the cut, are clearly back at the old pattern."""
    traced = trace(probe, cut, fresh)
    places, precision = (values[fresh:] for values in traced.places(slice(cut, fresh)))
    precision = precision / Scatter.of(traced, cut, probe.view.split).variance
    against = np.cumsum(precision * SHRUNKEN * (SHRUNKEN / 2 - places))
    return bool(against[-1] > PLAUSIBLE_NATS and against.min() > -PLAUSIBLE_NATS)


def _newest_start(places: NDArray, precision: NDArray, penalty: float) -> int | None:
    """Merge exactly; the new regime is the closing run of intervals that lie nearer to it than to the old one."""
    bounds = [0, *merge(places[:, None], precision, penalty), len(places)]
    for start, stop in reversed(list(pairwise(bounds))):
        if precision[start:stop] @ (places[start:stop] - 0.5) < 0:
            return int(stop) if stop < len(places) else None
    return None


def _evidence(traced: Trace, cut: int, scatter: Scatter) -> float:
    """How seldom bins like the old ones would go as far as the new ones."""
    count, halves = len(scatter.deviations), traced.half[cut:]
    excess, weights = traced.standard[cut:] - max(scatter.mean, 0), np.sqrt(traced.variance[cut:])
    norms = np.sqrt(np.bincount(halves, weights**2, 2))
    if count < 2 * SHORTEST_REGIME or not norms.all():
        return 0.0
    each = len(excess) / 2
    spread = scatter.variance * run_inflation(scatter.correlation, int(np.ceil(each))) * (1 + each / count)
    statistics = np.bincount(halves, weights * excess, 2) / norms / np.sqrt(spread)
    # The two halves are not independent witnesses, since each taught the factor that measures the other.
    statistic = min(statistics.mean(), statistics.min() / WEAKER_HALF / 2)
    by_spread = tail_evidence(statistic, freedom(count - 1, 1 - 1 / scatter.variance))
    precedents = (scatter.deviations[:, None] >= LIKENESS * excess).sum(0)
    by_precedent = -np.log10(precedents / count).sum() if precedents.all() else np.inf
    return float(min(by_spread, by_precedent) - np.log10(CUTS))


def _is_drift(places: NDArray, precision: NDArray, cut: int) -> bool:
    """Whether a long steady climb, still under way, explains the bins about as well as a step at the cut."""
    if len(places) < SHORTEST_DRIFT:
        return False
    steps = np.arange(len(places))
    lengths = np.arange(min(max(SHORTEST_DRIFT, 2 * (len(places) - cut)), len(places)), len(places) + 1)
    shapes = np.vstack([steps >= cut, np.maximum(steps - len(places) + lengths[:, None], 0)]).astype(np.float64)
    shapes -= shapes @ precision[:, None] / precision.sum()
    gains = (shapes @ (precision * places)) ** 2 / np.maximum(shapes**2 @ precision, 1e-12)
    return bool(gains[0] - gains[1:].max() < 2 * PLAUSIBLE_NATS)


def _is_small(probe: Probe, cut: int) -> bool:
    return contrast(probe.view, probe.layers[cut:], probe.layers[probe.first : cut], probe.noise).displaced < UPHEAVAL


def _is_coincidence(probe: Probe, traced: Trace, cut: int, needed: float) -> bool:
    """Whether old bins agree with each other this well so often that a run of this length needs no cause."""
    scores = traced.standard[cut:]
    agreeing = scores[scores > scores.mean() / 2]
    # A seed of several bins is sharper than the single bins that are compared here.
    agreements = old_agreements(probe, cut) >= LIKENESS * np.median(agreeing)
    return bool(agreements.any() and (1 - len(agreeing)) * np.log10(agreements.mean()) < needed)


def _is_volume(probe: Probe, cut: int, needed: float) -> bool:
    """Whether the change may be no more than what a new volume does to damped counts."""
    volumes = np.array([layer.count.sum() for layer in probe.layers[probe.first :]], np.float64)
    old, new = (part @ part / part.sum() for part in np.split(volumes, [cut - probe.first]))
    unlike = abs(np.log(new / old))
    if unlike < np.log(SIMILAR_VOLUME) or all(layer.weight is layer.count for layer in probe.layers):
        return False
    raw = trace(replace(probe, layers=[layer.undamped() for layer in probe.layers]), cut)
    evidence = _evidence(raw, cut, Scatter.of(raw, cut, probe.view.split))
    return bool(evidence + np.log10(CUTS) < (needed + np.log10(CUTS)) * min(unlike / np.log(UNLIKE_VOLUME), 1))
