"""The scales of the total, of nodes and of pairs: each series against its forecast.

A CUSUM follows every series' present run away from its slow forecast. The score is the best of that run, the newest
bin alone, and the newest bin against the fast forecast.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import inlined, kernel
from stream_lnet.stream.calibration import NOTABLE
from stream_lnet.stream.forecast import noise
from stream_lnet.stream.forecast.noise import UNIT
from stream_lnet.stream.forecast.series import FAST, HISTORY, MEASURE_SHIFT, SLOW, TOTAL_ROW, Measure, Values
from stream_lnet.stream.forecast.smoothing import HIGH, LOW, SETTLED
from stream_lnet.stream.merging import PLAUSIBLE_NATS, Trace
from stream_lnet.stream.scores.base import Scores, Step
from stream_lnet.stream.scores.families import INTERMITTENT, NEW, RUNS, STEADY, STRATA

TOTAL_RATIO, PART_RATIO = 1.2, 2.0  # the least changes that matter, however sure: of the total, and of a node or pair
FEWEST_PARTNERS = 2.5  # gained, likewise; fewer are a matter for the series of their pairs
BURST_BINS = 2  # a run with no more bins than this on its side is a burst
LEAST_RATE = 0.25  # events a bin: the least rise that a run waits for

_PAIR, _TARGETS, _STRAYS = map(int, (Measure.PAIR, Measure.TARGETS, Measure.STRAYS))


class SeriesScale:
    """Holds the results of one step. Each row has two tests: of a burst, and after all those, of a run."""

    scores: Scores
    sign: NDArray[np.int8]  # by row
    newest: Values  # by row: the score of the newest bin alone, whether it matters or not

    def score(self, step: Step) -> Scores:
        forecast, forecaster = step.forecast, step.forecaster
        rows = len(forecaster.table)
        family, self.sign, self.newest = np.full(2 * rows, -1), np.zeros(rows, np.int8), np.zeros(rows)
        material, passed, span = np.zeros(2 * rows), np.zeros(2 * rows), np.zeros(2 * rows)
        _judge(
            *(forecaster.table.rows, forecaster.peers.table, forecaster.peers.usual_burst),
            *(forecast.observed, forecast.bounds, step.held, forecast.active, float(forecast.bins)),
            *(family, self.sign, self.newest, material, passed, span),
        )
        self.scores = Scores(family, material, passed, span=span)
        return self.scores

    def row_of(self, test: int) -> int:
        return test % len(self.sign)

    def best(self, tests: NDArray) -> NDArray:
        """Return by row the greater of two values that are given by test."""
        return tests.reshape(2, -1).max(0)

    def trace(self, step: Step, test: int) -> Trace | None:
        assert self.scores.span is not None
        row = self.row_of(test)
        bins, observed, expected = step.forecaster.table.history(row)
        run = bins >= min(step.end - self.scores.span[test], bins[-1])
        lengths = np.diff(bins, append=step.end)
        if self.sign[row] > 0:
            shift = lengths * (observed - expected)[run].sum() / lengths[run].sum()
        else:
            shift = expected * (observed[run].sum() / max(expected[run].sum(), 1e-300) - 1)
        information = shift**2 / np.maximum(2 * expected + shift, 1e-300)
        if not information[run].any() or shift[-1] * self.sign[row] <= 0:
            return None
        places = np.divide(observed - expected, shift, out=np.zeros(len(bins)), where=shift != 0)
        if row == TOTAL_ROW and not _is_step(observed, expected, int(run.argmax())):
            return None
        return Trace(bins, places, information * self.scores.material[test] ** 2 / information[run].sum())

    def trust(self, bars: Values, held: NDArray[np.bool_]) -> Values:
        """Return by row the share of its error to learn from: a significant one is clipped, and a held one NaN."""
        trust, notable = np.where(held, np.nan, 1.0), (self.newest > NOTABLE).nonzero()[0]
        if len(notable):
            outliers = notable[self.newest[notable] > bars[self.scores.family[notable]]]
            trust[outliers] *= NOTABLE / self.newest[outliers]
        return trust


def _is_step(observed: Values, expected: Values, start: int) -> bool:
    """Return whether the total also stands apart from the bins just before. Nothing takes its daily drift out."""
    before = slice(max(start - SETTLED, 0), start)
    then, now = observed[before].sum() * expected[start:].sum(), observed[start:].sum() * expected[before].sum()
    return not then or max(then, now) >= TOTAL_RATIO * min(then, now)


@kernel
def _judge(
    rows: Any, peers: Any, bursts: Any, observed: Any, bounds: Any, held: Any, active: Any, bins: float,
    family: Any, signs: Any, newest: Any, material: Any, passed: Any, span: Any,
) -> None:  # fmt: skip
    """Fill in the family by test, the sign and newest score by row, and the other arrays of `Scores`."""
    for index in range(len(rows)):
        row, run = rows[index], len(rows) + index
        if row.key < 0 or held[index] or not row.memory:
            row.run_length = 0
            continue
        measure, value = row.key >> MEASURE_SHIFT, observed[index]
        if not active[index]:  # it could have burst, and so counts as a test
            family[index], row.run_length = 2 * measure * STRATA + _stratum(row), 0
            family[run] = RUNS + family[index]
            continue
        peer, ratio = peers[measure], TOTAL_RATIO if index == TOTAL_ROW else PART_RATIO
        # Fewer partners come with fewer events, which have series of their own.
        low, high = bounds[index, SLOW, LOW] * (measure < _TARGETS), bounds[index, SLOW, HIGH]
        least = FEWEST_PARTNERS * (measure >= _TARGETS)
        sign = 1 if value > high else -1 if value < low else 0
        old_family, peak = _family(measure, row.run_sign, row.run_stratum), row.run_peak * (row.run_length > 0)
        _extend_run(row, peer, value, low, high, ratio, bins)
        running = row.run_length > 0 and row.run_sign == sign
        family[index] = _family(measure, sign, row.run_stratum if running else _stratum(row))
        family[run], signs[index], span[index] = RUNS + family[index], sign, bins
        if peak and row.run_length <= bins:  # a run has ended
            family[run], passed[run] = RUNS + old_family, peak
        if not sign:
            continue
        variance = row.run_noise[0] if running else noise.variance_of(row, peer, SLOW)
        dispersion = row.run_noise[2] if running else noise.dispersion_of(row, peer)
        slow, fast = (high, bounds[index, FAST, HIGH]) if sign > 0 else (low, bounds[index, FAST, LOW])
        # The stream's routine bursts may come on any pair that is not always there, and so at any node.
        size = bursts[measure] * (sign > 0 and (family[index] % STRATA != STEADY or _PAIR < measure < _TARGETS))
        far = _differ(value, slow, ratio, max(least, size))
        score = noise.standard_score(value * bins, slow * bins, bins, row.memory, peer[UNIT], variance, dispersion)
        material[index] = score * far
        if (value - fast) * sign > 0:
            spread = noise.variance_of(row, peer, FAST)
            sudden = noise.standard_score(value * bins, fast * bins, bins, row.memory, peer[UNIT], spread, dispersion)
            score = max(score, sudden)
            material[index] = max(material[index], sudden * (far and _differ(value, fast, ratio, least)))
        newest[index] = score
        passed[index] = score * (not running or row.run_bins <= BURST_BINS)
        if running and row.run_length > bins:
            variance *= row.run_noise[1] + (1 - row.run_noise[1]) / row.run_length
            memory = max(row.memory - row.run_length, 1.0)
            # Its most extreme bin counts as the next one, or a burst would be judged as if it had lasted.
            count = row.run_observed - sign * (row.run_extremes[0] - row.run_extremes[1]) * (row.run_bins > BURST_BINS)
            lasting = noise.standard_score(
                count, row.run_expected, row.run_length, memory, peer[UNIT], variance, dispersion
            )
            lasting *= _differ(count, row.run_expected, ratio, least * (1 if measure == _STRAYS else row.run_length))
            large = abs(count - row.run_expected) >= size
            if row.run_bins > BURST_BINS:
                material[run], span[run], row.run_peak = lasting * large, row.run_length, max(row.run_peak, lasting)
            else:
                passed[index] = max(score, lasting)
                if lasting * large > material[index]:
                    material[index], span[index] = lasting, row.run_length
        if row.run_length >= HISTORY and observed[TOTAL_ROW]:  # too faint to tell, and too old to place
            row.run_length, passed[run] = 0, -row.run_peak
            row.memory = min(row.memory, SETTLED) if row.run_peak > NOTABLE else row.memory


@inlined
def _family(measure: int, sign: int, stratum: int) -> int:
    return (2 * measure + (sign < 0)) * STRATA + stratum


@inlined
def _differ(one: float, other: float, ratio: float, gap: float) -> bool:
    return max(one, other) >= max(ratio * min(one, other), min(one, other) + gap)


@inlined
def _stratum(row: Any) -> int:
    return STEADY if row.presence >= noise.STEADY else INTERMITTENT if row.mass else NEW


@inlined
def _extend_run(row: Any, peer: Any, value: float, low: float, high: float, ratio: float, bins: float) -> None:
    """Add a step to the CUSUM of Poisson log likelihood ratios, against the least change that matters."""
    floor = max(high, 0.01 * peer[UNIT])
    raised = max(ratio * floor, LEAST_RATE * peer[UNIT])
    up = bins * (value * math.log(raised / floor) - raised + floor)
    down = bins * (low - low / ratio - value * math.log(ratio))
    own, other = (up, down) if row.run_sign > 0 else (down, up)
    # It is over at zero, as in Page's test, or as soon as it has clearly turned.
    turned = row.run_crest - PLAUSIBLE_NATS * max(row.run_noise[2], peer[UNIT])
    # Bursts now and then are no run. A fall, though, shows only in bins that should have had events.
    thin = row.run_sign > 0 and own <= 0 and row.run_length + bins > 2 * max(row.run_bins, BURST_BINS)
    if not row.run_length or thin or row.run_cusum + own <= max(other, 0.0) or row.run_cusum + own < turned:
        row.run_length = row.run_bins = row.run_peak = 0.0
        row.run_cusum = row.run_crest = row.run_observed = row.run_expected = 0.0
        row.run_extremes[0] = row.run_extremes[1] = 0.0
        if max(up, down) <= 0:
            return
        row.run_sign, row.run_stratum, own = 1 if up > down else -1, _stratum(row), max(up, down)
        row.run_noise[0], row.run_noise[1] = noise.variance_of(row, peer, SLOW), noise.correlation_of(row)
        row.run_noise[2] = noise.dispersion_of(row, peer)
    row.run_length += bins
    row.run_bins += bins * (own > 0)
    row.run_cusum += own
    row.run_crest = max(row.run_crest, row.run_cusum)
    row.run_observed += value * bins
    excess = value - high if row.run_sign > 0 else low - value
    row.run_extremes[1] = max(row.run_extremes[1], min(excess, row.run_extremes[0]))
    row.run_extremes[0] = max(row.run_extremes[0], excess)
    row.run_expected += (high if row.run_sign > 0 else low) * bins
