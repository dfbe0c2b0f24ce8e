"""The network's pattern, by the paper's loop: each bin's w under the warm-started fit, for adaptive merging to cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin, position
from stream_lnet.stream.fit.frozen import FrozenFit
from stream_lnet.stream.merging import Trace
from stream_lnet.stream.scores.base import Scores, Step
from stream_lnet.stream.scores.families import PATTERN
from stream_lnet.stream.scores.standardise import run_inflation

FIRST_FREEZE = 8  # bins of an interval before its fit is first frozen
FREEZE_BINS = 24  # between later ones, and the length of series from which the newer takes over
FEWEST_BINS = 8  # of a series, before a run, that give its mean and noise
SPANS = (1, 2, 3, 5, 8)  # runs of newest bins that are tested
LEAST_SHIFT = 0.1  # of the pattern's strength, and
LEAST_STEP = 0.05  # of a correlation: smaller changes do not matter


@dataclass
class PatternScale:
    """The series of w are functions of the frozen fits and the window, so only the fits are stored."""

    fits: list[FrozenFit] = field(default_factory=list)  # of the open interval, the oldest first; it is the one in use
    accepted: FrozenFit | None = None  # the one that showed the newest change

    def score(self, step: Step) -> Scores:
        while len(self.fits) > 1 and _age(step.window, self.fits[1].first) > min(FREEZE_BINS, len(step.window) // 2):
            del self.fits[0]
        scores, freedom = np.zeros((2, len(SPANS))), np.inf
        if self.fits:
            _, w, events = _series(self.fits[0], step.window)
            for test, span in enumerate(SPANS):
                if len(w) - span >= max(FEWEST_BINS, 2 * span) and events[-1]:
                    old, new, precision, inflation = _compare(w, events, len(w) - span, len(w))
                    error = np.sqrt(inflation * (1 / precision[-span:].sum() + 1 / precision[:-span].sum()))
                    scores[:, test] = abs(new - old) / error
                    freedom = len(w) - 2
                    scores[1, test] *= abs(new - old) >= max(LEAST_SHIFT * abs(old), LEAST_STEP)
        return Scores(np.full(len(SPANS), PATTERN if scores.any() else -1), scores[1], scores[0], freedom=freedom)

    def trace(self, step: Step, test: int) -> Trace | None:
        bins = _series(self.fits[0], step.window)[0]
        return _trace(self.fits[0], step.window, bins[-SPANS[test]], step.end)

    def accept(self, step: Step, test: int) -> None:
        self.accepted = self.fits[0]

    def retrace(self, step: Step, start: int, end: int) -> Trace | None:
        return _trace(self.accepted, step.window, start, end) if self.accepted else None

    def restart(self, step: Step, start: int) -> None:
        self.fits = []

    def review(self, step: Step, start: int, freeze: Callable[[int], FrozenFit]) -> None:
        """Between bins: freeze the fit of the interval that began at ``start``, if that is due."""
        since, wait = (self.fits[-1].first, FREEZE_BINS) if self.fits else (start, FIRST_FREEZE)
        if _age(step.window, since) >= min(wait, len(step.window) // 2 + FIRST_FREEZE // 2):
            fit = freeze(step.end)
            self.fits += [fit] * bool(fit.source.size)

    def forget(self, slots: NDArray[np.integer]) -> None:
        for fit in filter(None, [*self.fits, self.accepted]):
            fit.forget(slots)


def _age(window: Sequence[WeightedBin], index: int) -> int:
    return len(window) - position(window, index)


def _series(fit: FrozenFit, window: Sequence[WeightedBin]) -> tuple[NDArray, NDArray, NDArray]:
    """Return the index, w and events of each bin that the fit has not seen, but for older ones that it cannot place."""
    rows = np.array([(each.index, *fit.embed(each)) for each in window[position(window, fit.first) :]]).reshape(-1, 3)
    bins, w, events = rows[(rows[:, 2] > 0) | (rows[:, 0] == window[-1].index)].T
    return bins.astype(np.int64), w, events


def _compare(w: NDArray, events: NDArray, cut: int, end: int) -> tuple[float, float, NDArray, float]:
    """Return the mean of w before a cut and after it, each bin's precision, and the inflation of a run's variance.

    The noise is that of the old bins. Bins are weighted by their events, but a heavier one is not trusted to be any
    more precise than the old ones were, since some noise does not fall with volume.
    """
    weight = np.clip(events / events[:cut].mean(), 1e-9, 1.0)
    old, new = (float(np.average(w[part], weights=weight[part])) for part in (slice(cut), slice(cut, end)))
    errors = (w[:cut] - old) * np.sqrt(weight[:cut])
    steps = float(np.mean(np.diff(errors) ** 2)) / 2
    variance = max(errors @ errors / (cut - 1), steps, 0.1 / events[:cut].mean())
    return old, new, weight / variance, float(run_inflation(1 - steps / variance, end - cut))


def _trace(fit: FrozenFit, window: Sequence[WeightedBin], start: int, end: int) -> Trace | None:
    bins, w, events = _series(fit, window)
    cut, stop = np.searchsorted(bins, [start, end]).tolist()
    if cut < 2 or stop <= cut:
        return None
    old, new, precision, _ = _compare(w, events, cut, stop)
    return Trace(bins, (w - old) / (new - old), precision * (new - old) ** 2) if new != old else None
