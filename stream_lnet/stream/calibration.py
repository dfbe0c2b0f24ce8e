"""From scores to evidence: the negative log10 of how often noise alone would raise such an alert, for each bin.

The budget of false alerts is split evenly among the four scales, then among the families of tests that a scale really
made, and then among a family's tests. A score must stand out twice: from a normal distribution, and from the highest
scores that noise has given its family in earlier bins, whose tail is extrapolated as exponential.

Noise is what passed by itself. An incident that ended counts as noise too, though only as barely significant: leaving
it out would breed alerts. A change that lasted is none, unless such changes come every day.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stream_lnet.compiled import kernel
from stream_lnet.messages.alerts import Scope
from stream_lnet.stream.forecast.periods import WEEK
from stream_lnet.stream.forecast.series import Measure
from stream_lnet.stream.quantiles import FadingQuantiles
from stream_lnet.stream.scores.base import Scores
from stream_lnet.stream.scores.families import FAMILIES, RUNS, SCOPE_OF, STRATA
from stream_lnet.stream.scores.standardise import tail_evidence

SCORE_RANGE = (0.5, 200.0)  # over which the scores of noise are told apart
REVIEW_BINS = 8
TAIL = (0.5, 0.1, 0.02)  # the shares of bins whose maxima fix the tail; further out, true incidents would
FEWEST_ABOVE = 8  # bins beyond a quantile, or lasting changes in a week, before they are a habit of the stream
LEAST_SLOPE = 0.5  # of the score for each factor of ten in chance: about that of a normal tail
MOST_BEND = 1.5  # by which the slope may grow from the bulk to the tail
MOST_EVIDENCE = 300.0
OVERWHELMING = 2.0  # times the evidence that an alert needs
NOTABLE = 3.0  # standard errors

_SCOPES = np.unique(SCOPE_OF, return_inverse=True)[1]
_BUDGETS = len(get_args(Scope))
_NO_BARS = np.full(FAMILIES, np.inf)
_FALLS_UNTESTED = int(Measure.TARGETS)  # from this measure on
_MEASURES = len(Measure)
Values = NDArray[np.float64]


class Outcome(NamedTuple):
    """How a significant test turned out."""

    family: int
    lasted: bool


@dataclass(frozen=True)
class Null:
    """What noise does in one step, by family."""

    rate: float  # of false alerts, that the user accepts
    tests: Values
    freedom: Values  # of the t distribution that its scores have in theory
    share: Values  # of the budget
    level: Values  # the score that a tenth of the bins reach, on the line of the tail
    slope: Values  # the score for each further factor of ten

    def evidence(self, family: int, score: float) -> float:
        normal = tail_evidence(score, self.freedom[family]) - np.log10(self.tests[family])
        past = (score - self.level[family]) / self.slope[family] - np.log10(TAIL[1])
        return float(min(min(normal, past) + np.log10(self.share[family]), MOST_EVIDENCE))

    @property
    def needed(self) -> float:
        """Return the evidence that an alert needs."""
        return float(-np.log10(self.rate))

    @cached_property
    def notable(self) -> Values:
        """Return by family the score that is worth a mention beside a significant one."""
        return np.maximum(self.level + self.slope, NOTABLE)

    @cached_property
    def lowest_bar(self) -> float:
        return min(self.bars.tolist())

    @cached_property
    def bars(self) -> Values:
        """Return by family the score that is significant."""
        chance = self.rate * self.share
        theory = -special.ndtri(each := chance / self.tests)
        for family in np.isfinite(self.freedom).nonzero()[0].tolist():
            theory[family] = _t_quantile(float(self.freedom[family]), float(each[family]))
        return np.maximum(theory, self.level + self.slope * np.log10(TAIL[1] / chance))


@dataclass
class Calibration:
    width: float
    maxima: FadingQuantiles = field(default_factory=lambda: FadingQuantiles.of(FAMILIES, *SCORE_RANGE))
    bins: int = 0
    lasting: Values = field(default_factory=lambda: np.zeros(FAMILIES))  # changes in about the last week
    level: Values = field(default_factory=lambda: np.zeros(FAMILIES))
    slope: Values = field(default_factory=lambda: np.full(FAMILIES, LEAST_SLOPE))

    def null(self, scores: Sequence[Scores], rate: float) -> Null:
        tests, freedom, share, level = (
            np.zeros(FAMILIES + 1),
            np.full(FAMILIES, np.inf),
            np.empty(FAMILIES),
            self.level.copy(),
        )
        for each in scores:
            if each.freedom < np.inf:
                freedom[each.family] = each.freedom
            _count(each.family, each.looks, tests)
        _split_budget(tests, rate, self.slope, _SCOPES, share, level)
        return Null(rate, np.maximum(tests[:FAMILIES], 1), freedom, share, level, self.slope)

    def learn(self, scores: Sequence[Scores], bars: Values | None, outcomes: Sequence[Outcome], pairs: int) -> None:
        """Take the scores of a bin with so many pairs. ``bars`` is None while no score can raise an alert."""
        passed, lasted = np.zeros(FAMILIES), np.zeros(FAMILIES)
        for each in scores:
            noise = each.noise if bars is not None else np.where(each.material > 0, each.material, each.noise)
            _keep_highest(each.family, each.material, noise, _NO_BARS if bars is None else bars, passed, lasted)
        if bars is not None:
            for family, lasting in outcomes:
                (lasted if lasting else passed)[family] = bars[family]
        self.lasting = self.lasting * max(1 - self.width / WEEK, 0) + (lasted > 0)
        highest = np.maximum(passed, lasted * (self.lasting >= FEWEST_ABOVE))
        self.maxima.add(highest if bars is None else np.minimum(highest, bars), pairs)
        self.bins += 1
        if self.bins >= 2 * FEWEST_ABOVE and (self.bins < REVIEW_BINS**2 or not self.bins % REVIEW_BINS):
            self._fit_tails()

    def _fit_tails(self) -> None:
        """Draw a line through the quantiles that enough bins reach. What comes less than once a week is no habit."""
        fewest = FEWEST_ABOVE / self.maxima.effective_bins
        shares = np.array([TAIL[0], max(min(fewest, TAIL[0] / 2), TAIL[1]), max(fewest, TAIL[2], self.width / WEEK)])
        shares = shares[: 2 + (shares[2] < shares[1] / 2)]
        quantiles, decades = self.maxima.reached_by(shares), -np.diff(np.log10(shares))[:, None]
        slopes = np.diff(quantiles, axis=0) / decades * (quantiles[:-1] > 0)
        if len(slopes) > 1:  # a tail that leaves the bulk's line far behind is that of true incidents
            slopes[1] = np.minimum(
                slopes[1], np.where(quantiles[0] > 0, MOST_BEND * slopes[0].clip(LEAST_SLOPE), np.inf)
            )
            quantiles[2] = np.where(quantiles[1] > 0, quantiles[1] + slopes[1] * decades[1], quantiles[2])
        self.slope = slopes.max(0).clip(LEAST_SLOPE)
        self.level = (quantiles[-1] + self.slope * np.log10(shares[-1] / TAIL[1])) * (quantiles[-1] > 0)


@lru_cache(maxsize=1024)
def _t_quantile(freedom: float, chance: float) -> float:
    return float(-special.stdtrit(freedom, chance))


@kernel
def _count(family: Any, looks: int, tests: Any) -> None:
    """Count tests by family. Those of none go to a last place."""
    for test in range(len(family)):
        tests[family[test]] += looks


@kernel
def _split_budget(tests: Any, rate: float, slope: Any, scopes: Any, share: Any, level: Any) -> None:
    """Fill in each family's share of the budget, and raise the levels of runs."""
    # A series is tested both ways, whichever way it went this time, but for falls of partners.
    for kind in range(2 * _MEASURES):
        for rise in range(2 * STRATA * kind, 2 * STRATA * kind + STRATA):
            tests[rise] += tests[rise + STRATA]
            tests[rise + STRATA] = tests[rise] * (kind % _MEASURES < _FALLS_UNTESTED)
    for scope in range(_BUDGETS):
        families = 0.0
        for family in range(FAMILIES):
            families += scopes[family] == scope and tests[family] > 0
        for family in range(FAMILIES):
            if scopes[family] == scope:
                share[family] = 1 / (_BUDGETS * max(families, 1.0))
    # Runs are seldom seen to their end. One that rises must at least outdo the bursts that are common.
    for burst in range(RUNS):
        if not burst // STRATA % 2:
            run = RUNS + burst
            least = level[burst] + slope[burst] - slope[run] * math.log10(TAIL[1] / (rate * share[run]))
            level[run] = max(level[run], least)


@kernel
def _keep_highest(family: Any, material: Any, noise: Any, bars: Any, passed: Any, lasted: Any) -> None:
    """Raise each family's highest score of noise, and of a change that lasted, by the tests that raised no alert."""
    for test in range(len(family)):
        own = family[test]
        if noise[test] and own >= 0 and material[test] < bars[own]:
            passed[own], lasted[own] = max(passed[own], noise[test]), max(lasted[own], -noise[test])
