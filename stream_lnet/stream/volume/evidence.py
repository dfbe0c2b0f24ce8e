"""Whether the newest bins of a series of counts stand at a new level.

Three tests must all agree, since each is sound where another is not: a count test for small numbers, a fit of noise
with memory for dependence and drift, and a rank test for heavy tails.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from river.drift import ADWIN
from scipy import special

from stream_lnet.stream.volume.wander import step_chance

MIN_RUN = 3  # bins; one or two odd ones are not lasting
MAX_RUN = 256  # half of the reference: how long a faint change may take to show
RECENT_RUN = 8  # bins; a clear step shows within these
MIN_BASELINE = 16  # bins before a run that set its level; few, so that drift stays out of the comparison
MIN_RATIO = 1.2  # nobody wants to be woken for less, however certain it is
MIN_EVENTS_MOVED = 1.5  # in average bins; the ragged edges of a working day move less
SOFT_ZERO = 0.02  # of the level, added before taking logs, so that an empty bin is low but not infinitely so
RANK_CUTS = (1.0, 0.75, 0.5, 0.25)  # shares of a run that must lie beyond a level; the low ones serve sparse streams
CLIPPED_SHARE = 0.02  # of the reference at each end, so that one spike does not blind the step test
HABIT_EPISODES = 3  # a stream that has had this many brief episodes like the run is expected to have more
HABIT_BINS = 32  # the longest episode that counts as brief
MIN_STEADY = 48  # bins left in the reference however fast the level drifts
_LEAST_CHANCE = 1e-99

Series = NDArray[np.float64]


@dataclass(frozen=True)
class Step:
    """The likeliest step in a series: its last ``run`` bins against the baseline before them."""

    run: int
    shortest: int  # the runs that fit nearly as well
    longest: int
    before: float  # the level, in events a bin at the mean of the cycle
    after: float
    residuals: Series  # of every bin, on a log scale, signed so that the step goes up

    @property
    def rising(self) -> bool:
        return self.after > self.before


def find_steps(counts: Series, shapes: Series, longest_run: int) -> Iterator[Step]:
    """The likeliest step, and then the likeliest recent one, which an older swing or a drift may have outweighed."""
    best = _find_step(counts, shapes, longest_run)
    if best is not None:
        yield best
    if longest_run > RECENT_RUN and (best is None or best.run > RECENT_RUN):
        recent = _find_step(counts, shapes, RECENT_RUN)
        if recent is not None and recent.run < RECENT_RUN:  # at the limit it is the tail of the older one
            yield recent


def _find_step(counts: Series, shapes: Series, longest_run: int) -> Step | None:
    """Place the step by least squares. None if it is too short or too small to matter.

    ``shapes`` is each bin's expected share of the level: 1 throughout where there is no cycle.
    """
    runs = np.arange(1, min(longest_run, MAX_RUN, len(counts) - MIN_RUN) + 1)
    if len(runs) < MIN_RUN or not counts.any():
        return None
    starts = len(counts) - runs
    baselines = np.minimum(np.maximum(MIN_BASELINE, 2 * runs), starts)
    residuals = log_residuals(counts, shapes)
    sums = np.append(0, np.cumsum(residuals))
    rise = (sums[-1] - sums[starts]) / runs - (sums[starts] - sums[starts - baselines]) / baselines
    gain = rise**2 * runs * baselines / (runs + baselines)
    best = int(np.argmax(gain))
    if runs[best] < MIN_RUN:
        return None
    baseline, run = slice(starts[best] - baselines[best], starts[best]), slice(starts[best], None)
    before, after = level_of(counts[baseline], shapes[baseline]), level_of(counts[run], shapes[run])
    if not differ(before, after) or (after > before) != (rise[best] > 0):
        return None
    if abs(after - before) * shapes[run].sum() < MIN_EVENTS_MOVED * before:
        return None
    if _gain_of_slope(residuals[baseline.start :]) > gain[best]:  # drift
        return None
    noise = np.var(residuals[baseline]) + np.var(residuals[run])
    close = runs[(gain >= gain[best] - 3 * noise) & (rise * rise[best] > 0)]  # about a 95% likelihood interval
    return Step(int(runs[best]), int(close[0]), int(close[-1]), before, after, np.sign(rise[best]) * residuals)


def differ(one: float, other: float) -> bool:
    """Whether two levels are far enough apart to matter."""
    return max(one, other) > MIN_RATIO * min(one, other)


def level_of(counts: Series, shapes: Series) -> float:
    return float(counts.sum() / shapes.sum())


def log_residuals(counts: Series, shapes: Series) -> Series:
    level = level_of(counts, shapes)
    soft_zero = _unit(counts) + SOFT_ZERO * level
    return np.log((counts + soft_zero) / (level * shapes + soft_zero))


def chance(step: Step, counts: Series, shapes: Series, needed: float) -> float:
    """How likely noise is to give such a step. Stops at the first test whose chance is above ``needed``."""
    counted = count_chance(step, counts, shapes)
    if counted > needed:
        return counted
    reference, run = step.residuals[: -step.run], step.residuals[-step.run :]
    if _is_habit(reference, run):
        return 1.0
    wandered = step_chance(np.append(_clipped(reference), run), step.run)
    if wandered > needed:
        return wandered
    ranked = min(rank_chance(reference, run), _far_chance(reference, run))
    if ranked > needed:
        ranked = min(ranked, rank_chance(_steady_part(reference), run))
    return max(counted, wandered, ranked, _LEAST_CHANCE)


def count_chance(step: Step, counts: Series, shapes: Series) -> float:
    """The exact test of two Poisson rates: given their sum, the run's events are binomial."""
    both = slice(-step.run - max(MIN_BASELINE, 2 * step.run), None)
    unit, share = _unit(counts), shapes[-step.run :].sum() / shapes[both].sum()
    inside, total = counts[-step.run :].sum() / unit, counts[both].sum() / unit
    outside = max(total - inside, 0.0)
    if step.rising:
        return float(special.betainc(inside, outside + 1, share))
    return float(special.betainc(outside, inside + 1, 1 - share))


def rank_chance(reference: Series, run: Series) -> float:
    """The chance that so many of the run's bins are among the highest of all, if their order is random."""
    ordered, size, others = np.sort(run)[::-1], len(run), len(reference)
    least = 1.0
    for high in sorted({max(MIN_RUN, math.ceil(share * size)) for share in RANK_CUTS}):
        inside = int((run >= ordered[high - 1]).sum())
        drawn = inside + int((reference >= ordered[high - 1]).sum())
        taken = np.arange(inside, min(size, drawn) + 1)
        ways = _log_choose(size, taken) + _log_choose(others, drawn - taken) - _log_choose(size + others, drawn)
        least = min(least, float(np.exp(ways).sum()) * (1 if inside == size else len(RANK_CUTS)))
    return least


def _far_chance(reference: Series, run: Series) -> float:
    """The chance that the newest bins all lie so far out, if noise has tails too heavy for a variance (t, 2).

    Ranks take no note of distance, so after a short reference they alone would let even an outage wait.
    """
    distance = (run[-MIN_RUN:].min() - reference.mean()) / max(float(reference.std()), 1e-9)
    return float(special.stdtr(2, -distance) ** MIN_RUN) if len(reference) >= MIN_BASELINE // 2 else 1.0


def _gain_of_slope(values: Series) -> float:
    """The squared error that a straight line removes."""
    position = np.arange(len(values)) - (len(values) - 1) / 2
    return float((position @ values) ** 2 / (position @ position))


def _clipped(reference: Series) -> Series:
    ends = int(CLIPPED_SHARE * len(reference) + 0.75)
    return np.clip(reference, *np.sort(reference)[[ends, -1 - ends]])


def _is_habit(reference: Series, run: Series) -> bool:
    """Whether the stream has often gone as far for as long, and come back soon."""
    edges = np.flatnonzero(np.diff(reference >= np.median(run), prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    return bool(((lengths >= len(run) / 2) & (lengths <= HABIT_BINS)).sum() >= HABIT_EPISODES)


def _steady_part(reference: Series) -> Series:
    """The newest bins over which the level has not drifted, by ADWIN. Older levels can hide a step."""
    noise = float(np.std(np.diff(reference))) / math.sqrt(2)
    if len(reference) <= MIN_STEADY or not noise:
        return reference
    window = ADWIN(clock=MIN_RUN)
    for age, value in enumerate((reference[::-1] / noise).tolist()):
        window.update(value)
        if window.drift_detected:
            return reference[-max(MIN_STEADY, age - int(window.width)) :]
    return reference


def _unit(counts: Series) -> float:
    """What one event weighs: 1, unless counts come in fractions."""
    return float(counts.min(initial=1.0, where=counts > 0))


def _log_choose(total: int, chosen: int | NDArray[np.int64]) -> Series:
    return special.gammaln(total + 1) - special.gammaln(chosen + 1) - special.gammaln(total - chosen + 1)
