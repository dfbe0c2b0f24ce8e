"""The compiled steps of a series: forecast it from its levels and its calendar, and learn from a bin.

Each series has a fast and a slow level, both exponentially weighted means. The calendar's values are averaged in the
same way, and the ratio of the two means says how today compares with earlier days.
"""

import math
from typing import Any

import numpy as np

from stream_lnet.compiled import inlined, kernel
from stream_lnet.stream.forecast import noise
from stream_lnet.stream.forecast.noise import UNIT
from stream_lnet.stream.forecast.series import FAST, HISTORY, MEASURE_SHIFT, SLOW, TOTAL_ROW, Measure

LOW, CENTRE, HIGH = 0, 1, 2  # of a forecast, and of what the calendar holds
UNDER_WAY = 3  # in the calendar: the least of a job that has begun, and may end early
LEVEL_BINS = (4.0, 64.0)  # the memory of the fast and the slow level
NOISE_BINS = 128.0
MOST_MEMORY = 1024.0  # bins for which a series is credited with having been empty
SETTLED = 4  # bins behind a level before a value far from it counts as an outlier
CLEAR = 3.0  # standard errors
VOTE_EVENTS = 5.0  # in the common factor, series with more events than this have one vote each
PRIOR_VOTES = 2.0  # against a rise, so that one node cannot carry the vote at a quiet hour
OUTLIER = 4.0  # and none counts for more than this multiple of what it shares with the others
DORMANT_BINS, DORMANT_RATE = 8, 0.1  # without an event, and events a bin: such a series could not show a fall
MOST_VOTES = 8  # each lets the common factor grow by that multiple

_STEADY = np.float32(noise.STEADY)
_PAIR, _SENT, _TARGETS, _STRAYS = map(int, (Measure.PAIR, Measure.SENT, Measure.TARGETS, Measure.STRAYS))


@kernel
def find_active(rows: Any, peers: Any, observed: Any, active: Any) -> None:
    """Mark the series that need a forecast. The others are empty, and have long been so light that this is no news."""
    for index in range(len(rows)):
        row = rows[index]
        if row.key >= 0:
            light = max(row.level[FAST], row.level[SLOW]) < DORMANT_RATE * peers[row.key >> MEASURE_SHIFT, UNIT]
            followed = row.held > 0 or (row.run_length > 0 and row.run_sign > 0) or index == TOTAL_ROW
            active[index] = observed[index] > 0 or row.idle < DORMANT_BINS or followed or not light


@kernel
def predict(rows: Any, active: Any, peers: Any, usual: Any, turns: Any, forecast: Any) -> None:
    """Fill zeros (rows, baselines, 3) with the least, likeliest and greatest mean of the next bin.

    ``usual`` is (rows, 4) from the calendar, and ``turns`` the number of earlier days or periods behind it.
    """
    total = usual[TOTAL_ROW, CENTRE] if turns[TOTAL_ROW] else np.nan
    for index in range(len(rows)):
        row = rows[index]
        if not active[index] or row.key < 0:
            continue
        peer = peers[row.key >> MEASURE_SHIFT]
        zero, unit = 0.5 * peer[UNIT], peers[0, UNIT]
        for baseline in range(2):
            level = row.level[baseline]
            shape = (total + unit) / (max(row.shared_basis[baseline], row.shared_basis[SLOW] / OUTLIER) + unit)
            shape = 1.0 if math.isnan(shape) or index == TOTAL_ROW else shape
            low, centre, high = level * min(shape, 1.0), level * shape, level * shape
            if turns[index]:
                basis, then = row.own_basis[baseline], row.scale * usual[index, CENTRE]
                gain = 1.0 if math.isnan(basis) else (level + zero) / (basis + zero)
                own = min(max(gain * (then + zero) - zero, 0.0), 2 * max(level, then))
                # Its own calendar counts where it differs from the shared one by more than chance in so few turns.
                if (own - centre) * (own - centre) * turns[index] > CLEAR * CLEAR * peer[UNIT] * row.scale * max(
                    own, centre
                ):
                    low = centre = own
                low = min(low, row.scale * usual[index, UNDER_WAY if row.idle < HISTORY else LOW] * min(gain, 1.0))
                most = row.scale * usual[index, HIGH] * max(gain, 1.0)
                high = max(centre, most, min(high, most + peer[UNIT]))  # so few turns cannot rule out an event
            if not math.isnan(row.former):
                low, high = min(low, row.former * shape), max(high, row.former * shape)
            forecast[index, baseline, LOW], forecast[index, baseline, CENTRE] = low, centre
            forecast[index, baseline, HIGH] = high


@kernel
def common_factors(rows: Any, chosen: Any, peers: Any, observed: Any, forecast: Any, common: Any) -> None:
    """Fill ones (measures, baselines) with the robust ratio of observed to expected that the nodes share."""
    for first in range(_SENT, _TARGETS + 1, _TARGETS - _SENT):
        for baseline in range(2):
            factor, trim = 1.0, False
            for turn in range(MOST_VOTES + 1):
                last, factor = (
                    factor,
                    _vote(rows, chosen, observed, forecast, baseline, first, peers[first, UNIT], factor, trim),
                )
                if trim:
                    break
                trim = factor <= 1.5 * last or turn + 1 == MOST_VOTES  # no cap has held it back
            common[first, baseline] = common[first + 1, baseline] = factor if observed[TOTAL_ROW] else 0.0
            common[_PAIR if first == _SENT else _STRAYS, baseline] = common[first, baseline]


@inlined
def _vote(
    rows: Any,
    chosen: Any,
    observed: Any,
    forecast: Any,
    baseline: int,
    measure: int,
    unit: float,
    factor: float,
    trim: bool,
) -> float:
    """Return the ratio of observed to expected over the nodes' series of a measure and the next.

    Those far from ``factor`` are capped, or with ``trim`` left out if they are the fewer.
    """
    seen = wanted = left_out = 0.0
    for at in range(len(chosen)):
        index = np.uint64(chosen[at])
        value, expected = observed[index], forecast[index, baseline, CENTRE]
        if expected > unit / VOTE_EVENTS and measure <= rows[index].key >> MEASURE_SHIFT <= measure + 1:
            vote, shared = 1 / (expected + VOTE_EVENTS * unit), factor * expected
            if trim and max(value, shared) > 2 * min(value, shared) + VOTE_EVENTS * unit:
                left_out += vote * expected
            else:
                seen, wanted = seen + vote * min(value, OUTLIER * shared + unit), wanted + vote * expected
    if left_out > wanted:
        return factor
    return (seen + PRIOR_VOTES) / (wanted + PRIOR_VOTES) if seen >= wanted else seen / wanted


@kernel
def widen(rows: Any, active: Any, forecast: Any, common: Any, total: float, falls: bool, quoted: Any) -> None:
    """Let each forecast span the series following the common factor and ignoring it. Fill in the means to quote.

    Without ``falls``, part of the bin is missing, and no count is too low.
    """
    for index in range(len(rows)):
        if active[index] and rows[index].key >= 0:
            measure, lead = rows[index].key >> MEASURE_SHIFT, rows[index].lead
            for baseline in range(2):
                forecast[index, baseline, LOW] *= min(common[measure, baseline], 1.0) * (falls or index == TOTAL_ROW)
                # Whatever the calendar says, its usual share of what did come is no surprise.
                usual = rows[index].level[baseline] * min(total / (rows[TOTAL_ROW].level[baseline] + 1e-300), 1.0)
                high = forecast[index, baseline, HIGH] * max(common[measure, baseline], 1.0)
                forecast[index, baseline, HIGH] = high if index == TOTAL_ROW else max(high, usual)
            quoted[index] = forecast[index, lead, CENTRE] * common[measure, lead]


@kernel
def learn(
    rows: Any,
    active: Any,
    peers: Any,
    usual: Any,
    turns: Any,
    forecast: Any,
    common: Any,
    observed: Any,
    trust: Any,
    bins: float,
) -> None:
    """Update every series with its mean count over ``bins`` bins.

    ``trust`` is the share of each error to learn from: under 1 for an outlier, and NaN during an incident, when the
    series is taken to be as forecast.
    """
    total = usual[TOTAL_ROW, CENTRE] if turns[TOTAL_ROW] else np.nan
    for index in range(len(rows)):
        row = rows[index]
        if row.key < 0:
            continue
        value, shared, unit = observed[index], common[row.key >> MEASURE_SHIFT], peers[row.key >> MEASURE_SHIFT, UNIT]
        row.idle = 0.0 if value else row.idle + bins
        row.mass += value / unit
        # A bin in which the whole network is quiet says little about any part of it.
        say = min(math.sqrt(shared[SLOW]), 1.0)
        if not say:
            continue
        share = 1.0 if row.memory < SETTLED else trust[index]
        if math.isnan(share):
            share = 0.0
        else:
            row.presence += say * ((value > 0) - row.presence) / min(max(row.weight, row.memory) + 1, LEVEL_BINS[SLOW])
            if not active[index]:
                _forget_noise(row, 1 - say / NOISE_BINS)
                row.weight += say
            elif row.memory >= 2:
                _learn_noise(row, unit, forecast[index], shared, value, share, say)
        if not row.run_length and share and active[index]:
            row.lead = FAST if not turns[index] and 2 * row.squares[FAST] < row.squares[SLOW] else SLOW
        then = row.scale * usual[index, CENTRE] if turns[index] else np.nan
        if not active[index] and not math.isnan(row.own_basis[SLOW]):
            then = 0.0
        if turns[index] and math.isnan(row.own_basis[SLOW]):
            _forget_noise(row, min(4 * noise.PRIOR_BINS / (row.weight + 1e-9), 1.0))  # made without a calendar
        for baseline in range(2):
            rate = say / min(row.memory + say, LEVEL_BINS[baseline])
            rate = rate if bins == 1 else 1 - (1 - rate) ** bins
            expected, level = forecast[index, baseline, CENTRE] * shared[baseline], row.level[baseline]
            row.own_basis[baseline] = _towards(row.own_basis[baseline], level, then, rate)
            row.shared_basis[baseline] = _towards(
                row.shared_basis[baseline], rows[TOTAL_ROW].level[baseline], total, rate
            )
            row.level[baseline] += rate * (_clipped(value, expected, unit, share) - level)
        row.memory = min(row.memory + say * bins, MOST_MEMORY)
        row.former_bins += say
        if share == 1 and (abs(row.level[SLOW] - row.former) < 0.1 * row.former or row.former_bins > MOST_MEMORY):
            row.former = np.nan


@kernel
def take_stock(
    rows: Any, observed: Any, forecast: Any, trust: Any, bins: int, end: int, period: float, scaled: Any, rises: Any
) -> None:
    """After `learn`, count how long each series has been in an incident, and fill zeros with two results.

    ``scaled`` is by row what the calendar keeps. ``rises`` is by measure the most by which a series that is not
    always there lay above its forecast.
    """
    for index in range(len(rows)):
        row, held = rows[index], math.isnan(trust[index])
        row.held = (row.held + bins) * held
        if row.held > period:  # a few short turns must not make a lasting incident routine
            row.clean = end
        if observed[index]:
            scaled[index] = observed[index] / (row.scale + 1e-30)
            if not held and row.memory > SETTLED and row.presence < _STEADY and index != TOTAL_ROW:
                measure = row.key >> MEASURE_SHIFT
                rises[measure] = max(rises[measure], observed[index] - forecast[index, SLOW, HIGH])


@inlined
def _clipped(value: float, expected: float, unit: float, share: float) -> float:
    """Return the count that has this share of a value's log ratio to what was expected."""
    zero = noise.soft_zero(expected, unit)
    return value if share == 1 else max((expected + zero) * ((value + zero) / (expected + zero)) ** share - zero, 0.0)


@inlined
def _towards(mean: float, default: float, value: float, rate: float) -> float:
    start = default if math.isnan(mean) else mean
    return start + rate * (value - start)


@inlined
def _forget_noise(row: Any, kept: float) -> None:
    row.weight *= kept
    row.products *= kept
    for place in range(2):
        row.squares[place] *= kept
        row.pearson[place] *= kept


@inlined
def _learn_noise(row: Any, unit: float, forecast: Any, shared: Any, value: float, share: float, say: float) -> None:
    _forget_noise(row, 1 - say / NOISE_BINS)
    row.weight += say
    say *= row.memory / (row.memory + 1)
    for baseline in range(2):
        alone = forecast[baseline, CENTRE]
        along = alone * shared[baseline]
        expected = along if abs(value - along) < abs(value - alone) else alone
        error = share * noise.log_ratio(value, expected, unit)
        row.squares[baseline] += say * error * error
        if baseline == SLOW:
            row.products += say * error * row.last_error
            row.last_error = error
            count = _clipped(value, expected, unit, share)
            row.pearson[0] += say * (count - expected) * (count - expected)
            row.pearson[1] += say * count
