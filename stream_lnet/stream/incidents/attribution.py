"""Whether a change of regime is anything more than what the forecast foresaw and local incidents explain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.calibration import NOTABLE
from stream_lnet.stream.fit.damping import WeightedBin
from stream_lnet.stream.forecast.noise import LEAST_DISPERSION, PRIOR_BINS
from stream_lnet.stream.forecast.series import MISSING, TOTAL_ROW, Measure, Rows, Values, keys_of, parts_of
from stream_lnet.stream.incidents.clusters import FEW_NODES, cover
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.scores.group.contrast import contrast
from stream_lnet.stream.scores.group.views import all_views
from stream_lnet.stream.scores.series import PART_RATIO
from stream_lnet.stream.settings import NetworkKind

FEWEST_EVENTS = 5.0  # a bin, or fewer like clockwork, from which a series' forecast says more than the pattern
OLD_BINS = 16  # enough of the old interval to compare with
CLEAR = 4.0  # a standard score at which what is left is a change, however much was explained
ROUTINE_SHARE = 0.05  # of events that the calendar moves, for a foreseen change to be worth publishing

Cause = Literal["regime", "routine", "local"]


def attribute(
    step: Step,
    old: Sequence[WeightedBin],
    new: Sequence[WeightedBin],
    groups: NDArray[np.int32],
    kind: NetworkKind,
    scores: Values,
    faults: Sequence[Rows],
    overwhelming: bool,
) -> Cause:
    """Take out heavy pairs that are as forecast, jobs that were due, and ``faults`` of few nodes, and look again.

    ``scores`` are those of the series in this step. "local" also covers a heavy pair's own noise.
    """
    forecaster, table = step.forecaster, step.forecaster.table
    measure, first, _ = parts_of(table.keys)
    bins, observed, expected = table.history(slice(None))
    if (since := bins >= new[0].index).all():
        return "regime"
    before, after = observed[~since][-OLD_BINS:].mean(0), expected[since].mean(0)
    # Where the calendar expects the day to begin or end, other nodes are at work, and a faint change is no surprise.
    totals = expected[~since, TOTAL_ROW][-OLD_BINS:].mean(), after[TOTAL_ROW]
    otherwise: Cause = "routine" if max(totals) > PART_RATIO * min(totals) and not overwhelming else "regime"

    unit, (squares, counts) = forecaster.peers.unit, table.rows["pearson"].T
    regular = np.clip((squares + PRIOR_BINS * unit**2) / (counts + PRIOR_BINS * unit), LEAST_DISPERSION * unit, unit)
    as_forecast = (np.maximum(before, after) >= FEWEST_EVENTS * regular) & (scores < NOTABLE) & ~step.held
    shares = [each / max(each[TOTAL_ROW], 1e-300) for each in (before, after)]
    scheduled = as_forecast & (np.maximum(*shares) > NOTABLE * np.minimum(*shares))
    explained, suspects = as_forecast & (measure == Measure.PAIR), np.zeros(len(forecaster.roles.role_of), bool)
    jobs = scheduled & np.isin(measure, (Measure.SENT, Measure.RECEIVED))
    suspects[first[jobs]] = True
    covers = [(rows, cover(table.keys[rows], np.maximum(scores[rows], 1))) for rows in faults]
    for rows, nodes in covers:
        if len(nodes) <= FEW_NODES:
            explained[rows] = True
            suspects[np.intersect1d(nodes, first[rows][measure[rows] > Measure.PAIR]).astype(np.intp)] = True
    if not (explained.any() or suspects.any()):
        return otherwise

    def without(each: WeightedBin) -> WeightedBin:
        source, target = (forecaster.roles.role_of[ends] for ends in (each.source, each.target))
        if kind == "undirected":
            source, target = np.minimum(source, target), np.maximum(source, target)
        rows = table.find(keys_of(Measure.PAIR, source, target))
        kept = ~(suspects[source] | suspects[target] | (explained[rows] & (rows != MISSING)))
        return replace(each, **{name: getattr(each, name)[kept] for name in ("source", "target", "count", "weight")})

    old = old[-OLD_BINS:]
    rest = [without(each) for each in new], [without(each) for each in old]
    whole, left = (strength(*sides, groups, kind, step.noise) for sides in ((new, old), rest))
    if left >= min(max(whole / 2, NOTABLE), CLEAR) or _weight(rest[0]) * _weight(rest[1]) == _weight(new) * _weight(
        old
    ):
        return otherwise
    moved = np.abs(shares[1] - shares[0])[jobs].sum() / 2 + np.abs(shares[1] - shares[0])[scheduled & explained].sum()
    return "routine" if not faults and moved >= ROUTINE_SHARE else "local"


def strength(
    new: Sequence[WeightedBin], old: Sequence[WeightedBin], groups: NDArray[np.int32], kind: NetworkKind, noise: float
) -> float:
    """Return the best standard score of the difference between two stretches of bins, with node activity taken out."""
    return max(contrast(view, new, old[-OLD_BINS:], noise).strength for view in all_views(groups, kind))


def _weight(bins: Sequence[WeightedBin]) -> float:
    return sum(float(each.weight.sum()) for each in bins)
