"""Finding a period other than the day and the week in the total of a stream."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

DAY, WEEK = 86400.0, 604800.0
HISTORY_CELLS = 4096  # six weeks of quarter hours
REVIEW_CELLS = (2, 48)  # the period is reviewed after a sixteenth of the history, but within these bounds
MAX_TURNS = 7  # of a cycle that make its shape: an odd one has no say, and a new habit takes over in four
MIN_SPAN = 84  # cells; a short cycle takes more turns than that, as seven would be too few to judge it
MIN_TURNS = 3  # before a period found in the data is believed; for a day or a week, two
PEAKS = 3  # of the autocorrelation, tried as periods
ADOPT_BELOW = 0.7  # a cycle must leave less than this share of the variance
KEEP_BELOW = 1.0  # and is dropped only when it does harm, so that it does not come and go
MIN_LOG_LIKELIHOOD = 14.0  # gained by a new cycle; short series fit one by luck otherwise
FAINT_TREND = 0.1  # of the usual; where a whole turn is this empty it says nothing about the shape
SOFT_ZERO = 0.1  # of the mean, added before taking logs, so that the quietest hours do not decide

Series = NDArray[np.float64]


@dataclass
class PeriodFinder:
    """The total in cells of ``seconds`` each, and its period in cells: 0 for none, and for a day or a week."""

    seconds: float
    totals: Series = field(default_factory=lambda: np.zeros(0))
    end: int = 0  # the cell after the newest
    reviewed: int = 0
    period: int = 0

    def total(self, cell: int) -> float:
        """Return the events of a past cell, or NaN. The first, which may be partial, counts as unknown."""
        return float(self.totals[cell - self.end]) if self.end - len(self.totals) < cell < self.end - 1 else math.nan

    def record(self, cell: int, events: float) -> None:
        """Count events in the cell that `review` was last told of."""
        self.totals[cell - self.end] += events

    def review(self, cell: int) -> None:
        """Move on to a cell, and look for the period again if that is due. Cells that were skipped are empty."""
        if not len(self.totals):
            self.end = self.reviewed = cell
        if cell >= self.end:
            self.totals = np.concatenate([self.totals, np.zeros(min(cell + 1 - self.end, HISTORY_CELLS))])[
                -HISTORY_CELLS:
            ]
            self.end = cell + 1
        due = cell - self.reviewed >= min(max(len(self.totals) // 16, REVIEW_CELLS[0]), REVIEW_CELLS[1])
        if due and self.totals[-2]:  # in a silence the old period is a better guess than none
            lengths = [seconds / self.seconds for seconds in (DAY, WEEK)]
            calendar = [round(cells) for cells in lengths if cells < HISTORY_CELLS]
            cycle, self.reviewed = find_cycle(self.totals[:-1], calendar, self.period, others_only=True), cell
            self.period = cycle.period if cycle and cycle.period not in calendar else 0


@dataclass(frozen=True)
class Cycle:
    """Shapes are multiples of the mean level."""

    period: int
    coming: Series  # (period,) the shape of the next turn, from the cell after the series
    past: Series  # the shape that the other turns predict for each of the newest cells


def find_cycle(series: Series, calendar: Sequence[int], current: int, others_only: bool = False) -> Cycle | None:
    """The period that best predicts each turn from the others. ``current`` is the period in use, or 0.

    With ``others_only`` the periods of the ``calendar`` are only rivals, and are not tried if there is no other.
    """
    if not series.any():
        return None
    known = {period for period in calendar if 2 <= period <= len(series) / 2}
    # A peak of a short series can be off by one.
    found = {peak + shift for peak in (*_peaks(series), current) if peak for shift in (-1, 0, 1)}
    found = {p for p in found if 2 <= p <= len(series) / 2 and all(abs(p - each) > 0.05 * each for each in known)}
    if not found and others_only:
        return None
    best = None
    for period in sorted(known | found):
        best = _improve(series, period, best, current) or best
    return best


def _peaks(series: Series) -> list[int]:
    """The lags at which the series is most like itself, each with the shortest lag that does nearly as well."""
    logs = np.log(series + SOFT_ZERO * series.mean())
    logs -= logs.mean()
    likeness = np.fft.irfft(np.abs(np.fft.rfft(logs, 2 * len(logs))) ** 2)[: len(logs) // MIN_TURNS + 2]
    lags = np.flatnonzero((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] >= likeness[2:])) + 1
    if not len(lags):
        return []
    # Measured from the lowest point so far, since drift makes all short lags alike.
    height = (likeness - np.minimum.accumulate(likeness))[lags]
    clear = height > (1 - ADOPT_BELOW) / 2 * likeness[0]
    lags, height = lags[clear], height[clear]
    return [*lags[np.argsort(-height, kind="stable")[:PEAKS]].tolist(), *lags[height > 0.8 * height.max(initial=0)][:1]]


def _improve(series: Series, period: int, simpler: Cycle | None, current: int) -> Cycle | None:
    """The cycle of this period, if it predicts clearly better than the shorter one, or than none."""
    series = series[-max(MAX_TURNS * period, MIN_SPAN) :]
    capped = np.minimum(series, np.sort(series)[-1 - len(series) // (2 * period)])  # a peak that recurs is spared
    means = _moving_mean(capped, period)
    trend = means.take(np.arange(len(series)) - period // 2, mode="clip")
    usable = trend > FAINT_TREND * statistics.median(trend.tolist())
    if usable.sum() < 1.5 * period:
        return None
    ratios = np.where(usable, series / np.where(usable, trend, 1), np.nan)
    coming, past = _shapes(ratios, period)
    if not coming.any():
        return None
    plain = np.ones(len(series))
    if simpler is not None:
        plain = np.resize(simpler.coming[::-1], len(series))[::-1].copy()
        plain[-len(simpler.past) :] = simpler.past[-len(series) :]
    without, left = (_variance(np.log((ratios + SOFT_ZERO) / (shape + SOFT_ZERO))[usable]) for shape in (plain, past))
    share = (left + 1e-9) / (without + 1e-9)
    if period == current:
        better = share < KEEP_BELOW
    else:
        better = share < ADOPT_BELOW and -usable.sum() / 2 * math.log(share) > MIN_LOG_LIKELIHOOD
    if not better:
        return None
    return Cycle(int(period), coming / coming.mean(), past / coming.mean())


def _variance(values: Series) -> float:
    deviations = values - values.sum() / len(values)
    return float((deviations * deviations).sum()) / len(values)


def _moving_mean(series: Series, length: int) -> Series:
    sums = np.concatenate([[0.0], series.cumsum()])
    return np.maximum(sums[length:] - sums[:-length], 0) / length


def _shapes(ratios: Series, period: int) -> tuple[Series, Series]:
    """The median over the turns at each phase, and for each cell the median over the other turns."""
    turns = np.concatenate([np.full(-len(ratios) % period, np.nan), ratios]).reshape(-1, period)
    order, phases = turns.argsort(0), np.arange(period)
    ordered, unknown = turns[order, phases], np.isnan(turns)
    known = len(turns) - unknown.sum(0)

    def median(count: NDArray[np.intp], left_out: NDArray[np.intp] | int) -> Series:
        """Of ``count`` known turns, passing over the one of this rank; 1 where there is none."""
        middles = (np.minimum(at + (at >= left_out), len(turns) - 1) for at in ((count - 1) // 2, count // 2))
        low, high = (ordered[at, phases] for at in middles)
        return np.where(count > 0, (low + high) / 2, 1.0)

    return median(known, len(turns)), median(known - ~unknown, order.argsort(0)).ravel()[-len(ratios) :]
