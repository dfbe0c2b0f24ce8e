"""The decision: merge the bins by their place on a spare factor, and keep a cut only if it beats the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stream_lnet.model.merging import merge
from stream_lnet.stream.structure.calibration import freedom, merge_penalty, run_inflation, tail_evidence
from stream_lnet.stream.structure.contrast import contrast
from stream_lnet.stream.structure.damping import Layer
from stream_lnet.stream.structure.views import Residual, View

SHORTEST_REGIME = 2  # bins: one odd bin is no regime
PLACEMENT_ROUNDS = 3  # the factor is learned from the cut and the cut from the factor; two rounds nearly always agree
PLAUSIBLE_NATS = 3.0  # places within this log likelihood of the best make about a 95% interval
WEAKER_HALF = 0.4  # each half of the new bins must show at least this share of the other's shift
SHRUNKEN = 0.7  # the share of its first size that a true change keeps at the least
SHORTEST_DRIFT = 16  # bins; a change that is complete sooner is a step
PAST_CHANGE = 16.0  # four standard errors, squared, of the steps from bin to bin
UPHEAVAL = 0.15  # share of events that must move before a change is told however restless the stream is
LIKENESS = 0.7  # an old bin that went this share of the way is a precedent
LEAST_VARIANCE = 0.3  # of an old bin along the factor, as a share of that of a new bin of its volume
SIMILAR_VOLUME = 1.5  # damping bends with volume, so past this ratio the raw counts must agree
UNLIKE_VOLUME = 4.0  # and from this ratio on, with all the evidence that is needed


@dataclass(frozen=True)
class Probe:
    """Where to look: a view, the window, and positions in the window."""

    view: View
    focused: bool
    layers: Sequence[Layer]
    first: int  # of the baseline: the open interval, less the bins that the view's groups were fitted on
    earlier: Sequence[int]  # starts of intervals before that; their bins tell only of the noise
    noise: float  # the dispersion of the damped counts


@dataclass(frozen=True)
class Cut:
    """The first bin of a new interval, as positions in the window."""

    position: int
    earliest: int
    latest: int
    evidence: float


@dataclass(frozen=True)
class Trace:
    """Every bin of the window along the factor that tells the bins after a cut from those before it."""

    score: NDArray[np.float64]
    variance: NDArray[np.float64]
    half: NDArray[np.intp]

    @property
    def standard(self) -> NDArray[np.float64]:
        return self.score / np.sqrt(np.maximum(self.variance, 1e-9))

    def places(self, new: slice) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each bin's place between the old pattern (0) and that of the `new` bins (1), and its precision."""
        shift = np.bincount(self.half[new], self.score[new], 2) / np.bincount(
            self.half[new], self.variance[new], 2
        ).clip(1e-9)
        shift = np.maximum(shift, max(WEAKER_HALF * shift.max(), 1e-9))[self.half]
        return self.score / np.maximum(self.variance * shift, 1e-12), self.variance * shift**2


def trace(probe: Probe, cut: int, end: int | None = None) -> Trace:
    """Learn the factor from the bins `cut` to `end` of one half, and measure on it the bins of the other half."""
    view, layers = probe.view, probe.layers
    before = view.baselines(layers[probe.first : cut], layers[cut:end])
    seeds = [Residual.of(*tables) for tables in zip(view.halves(layers[cut:end]), before, strict=True)]
    totals, compared = np.zeros((len(layers), 2)), np.zeros(len(layers), bool)
    bounds = sorted({0, *probe.earlier, probe.first, cut, len(layers)})
    for start, stop in pairwise(bounds):
        pools = before if start >= cut else view.halves(layers[start:stop])
        for position, layer in enumerate(layers[start:stop], start):
            counts, pool, seed = view.table([layer]), pools[layer.half], seeds[1 - layer.half]
            if position < cut:
                pool = pool - counts  # a bin is never its own baseline
                pool[pool < 0.01] = 0  # what rounding leaves of it
            residual = Residual.of(counts, pool)
            totals[position] = view.read(residual, seed.observed, seed.expected).total(probe.focused)
            compared[position] = residual.inflation.any()
    score, variance = totals[:, 0], totals[:, 1] * view.echo * probe.noise
    # A bin without any of a new flow has no variance along it, yet its silence is evidence.
    volume = np.array([layer.weight.sum() for layer in layers], np.float64)
    floor = LEAST_VARIANCE * volume * variance[cut:end].sum() / volume[cut:end].sum()
    variance = np.where(compared, np.maximum(variance, floor), 0)
    return Trace(score, variance, np.array([layer.half for layer in layers]))


def find_cut(probe: Probe, guess: int, needed: float) -> Cut | None:
    """The start of the newest interval, if adaptive merging keeps it apart with the `needed` evidence."""
    last = len(probe.layers) - SHORTEST_REGIME
    position = min(max(guess, probe.first + SHORTEST_REGIME), last)
    for attempt in range(PLACEMENT_ROUNDS):
        if not probe.first + SHORTEST_REGIME <= position <= last:
            return None
        traced = trace(probe, position)
        places, precision = (values[probe.first :] for values in traced.places(slice(position, None)))
        places, precision = places.clip(-1, 1.5), precision / _Noise(traced, position).variance
        start = _newest_start(places, precision, merge_penalty(needed))
        if start is None:
            return None
        if probe.first + start == position or attempt == PLACEMENT_ROUNDS - 1:
            break
        position = probe.first + start
    evidence = _evidence(traced, position)
    if (
        evidence < needed
        or _is_drift(places, precision, position - probe.first)
        or not _raw_counts_agree(probe, position, needed)
    ):
        return None
    if probe.view.split and _size(probe, position) < UPHEAVAL:
        return None
    support = np.cumsum((precision * (places - 0.5))[::-1])[::-1]
    plausible = probe.first + np.flatnonzero(support >= support[position - probe.first] - PLAUSIBLE_NATS)
    return Cut(position, int(plausible.min()), int(plausible.max()), evidence)


def has_lapsed(probe: Probe, cut: int, fresh: int) -> bool:
    """Whether the bins from `fresh` on, which had no say in the cut, are clearly back at the old pattern."""
    traced = trace(probe, cut, fresh)
    places, precision = (values[fresh:] for values in traced.places(slice(cut, fresh)))
    precision = precision / _Noise(traced, cut).variance
    # A cut is kept when it looks large, so even a true one is expected to shrink.
    against = np.cumsum(precision * SHRUNKEN * (SHRUNKEN / 2 - places))
    return bool(against[-1] > PLAUSIBLE_NATS and against.min() > -PLAUSIBLE_NATS)


def _newest_start(places: NDArray, precision: NDArray, penalty: float) -> int | None:
    """Merge exactly; the new regime is the closing run of intervals that lie nearer to it than to the old one."""
    bounds = [0, *merge(places[:, None], precision, penalty), len(places)]
    for start, stop in reversed(list(pairwise(bounds))):
        if precision[start:stop] @ (places[start:stop] - 0.5) < 0:
            return int(stop) if stop < len(places) else None
    return None


def _is_drift(places: NDArray, precision: NDArray, cut: int) -> bool:
    """Whether a long steady climb, still under way, explains the bins about as well as a step at the cut."""
    steps = np.arange(len(places))
    lengths = np.arange(min(max(SHORTEST_DRIFT, 2 * (len(places) - cut)), len(places)), len(places) + 1)
    shapes = np.vstack([steps >= cut, np.maximum(steps - len(places) + lengths[:, None], 0)]).astype(np.float64)
    shapes -= shapes @ precision[:, None] / precision.sum()
    gains = (shapes @ (precision * places)) ** 2 / np.maximum(shapes**2 @ precision, 1e-12)
    return bool(gains[0] - gains[1:].max() < 2 * PLAUSIBLE_NATS)


class _Noise:
    """The scatter, along a factor, of the bins before the cut."""

    def __init__(self, traced: Trace, cut: int) -> None:
        informed = traced.variance[:cut] > 0
        self.scores = traced.standard[:cut][informed]
        self.count = len(self.scores)
        if self.count < 2:
            self.mean, self.variance, self.correlation = 0.0, 1.0, 0.0
            return
        self.mean = float(self.scores.mean())
        self.deviations = deviations = _within_intervals(self.scores)
        squares = max(float(deviations @ deviations), 1e-9)
        # Noise that a whole bin shares grows faster with volume than Poisson noise does.
        growth = max(traced.variance[cut:].mean() / traced.variance[:cut][informed].mean(), 1)
        self.variance = 1 + max(squares / (self.count - 1) - 1, 0) * growth
        self.correlation = float(deviations[1:] @ deviations[:-1]) / squares


def _within_intervals(scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """Deviations from the means of the scores' own merged intervals: a past change that went untold is not noise."""
    steps = max(float(np.mean(np.diff(scores) ** 2)) / 2, 1.0)
    starts = merge(scores[:, None], np.ones(len(scores)), PAST_CHANGE * steps, SHORTEST_REGIME + 1)
    return np.concatenate([part - part.mean() for part in np.split(scores, starts)])


def _evidence(traced: Trace, cut: int) -> float:
    """How seldom bins like the old ones would go as far as the new ones."""
    noise = _Noise(traced, cut)
    if noise.count < 2 * SHORTEST_REGIME:
        return 0.0
    excess, weights, halves = (
        traced.standard[cut:] - max(noise.mean, 0),
        np.sqrt(traced.variance[cut:]),
        traced.half[cut:],
    )
    norms = np.sqrt(np.bincount(halves, weights**2, 2))
    if not norms.all():
        return 0.0
    each = len(excess) / 2
    spread = noise.variance * run_inflation(noise.correlation, int(np.ceil(each))) * (1 + each / noise.count)
    statistics = np.bincount(halves, weights * excess, 2) / norms / np.sqrt(spread)
    # The two halves are not independent witnesses, since each taught the factor that measures the other.
    statistic = min(statistics.mean(), statistics.min() / WEAKER_HALF / 2)
    by_spread = tail_evidence(statistic, freedom(noise.count - 1, 1 - 1 / noise.variance))
    precedents = (noise.deviations[:, None] >= LIKENESS * excess).sum(0)
    by_precedent = -np.log10(precedents / noise.count).sum() if precedents.all() else np.inf
    return float(min(by_spread, by_precedent))


def _size(probe: Probe, cut: int) -> float:
    return contrast(probe.view, probe.layers[cut:], probe.layers[probe.first : cut], probe.noise).displaced


def _raw_counts_agree(probe: Probe, cut: int, needed: float) -> bool:
    layers = probe.layers
    volumes = np.array([layer.count.sum() for layer in layers[probe.first :]], np.float64)
    old, new = (part @ part / part.sum() for part in np.split(volumes, [cut - probe.first]))
    unlike = abs(np.log(new / old))
    if unlike < np.log(SIMILAR_VOLUME) or all(layer.weight is layer.count for layer in layers):
        return True
    raw = Probe(probe.view, probe.focused, [layer.undamped() for layer in layers], probe.first, probe.earlier, 1.0)
    return _evidence(trace(raw, cut), cut) >= needed * min(unlike / np.log(UNLIKE_VOLUME), 1)
