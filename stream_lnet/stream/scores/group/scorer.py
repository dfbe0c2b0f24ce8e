"""Candidate directions: patterns seeded from the newest residuals, and how far each new bin follows them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin
from stream_lnet.stream.scores.group.views import Residual, View

# What is left of a seed after each bin of its fold: the last bin alone, about six bins, about fourteen.
SEED_DECAYS = np.array([0.0, 0.6, 0.85], np.float32)
FEWEST_EVENTS = 0.5  # a score whose variance is below this rests on less than one event


class Scorer:
    """Follows one view. Its state is a function of the bins that it was given, so it is never stored.

    Parameters
    ----------
    baseline
        Bins that only count towards the baseline. Those given to `step` also seed the candidate directions.
    """

    def __init__(self, view: View, baseline: Sequence[WeightedBin]) -> None:
        self.view = view
        self._baselines = view.folds(baseline)
        self._seeds = np.zeros((2, len(SEED_DECAYS), 2, *view.shape), np.float32)  # fold, decay, observed or expected

    def step(self, bin: WeightedBin) -> NDArray[np.float64]:
        """Take in a bin. Returns its standard scores (decays, focuses) along the candidate directions, or NaN."""
        residual = self.absorb(bin)
        scores = np.full((len(SEED_DECAYS), 2), np.nan)
        for row, seed in zip(scores, self._seeds[1 - bin.fold], strict=True):
            reading = self.view.read(residual, *seed)
            for focused in self.view.focuses:
                score, variance = reading.total(focused)
                if variance > FEWEST_EVENTS:
                    row[int(focused)] = score / np.sqrt(variance * self.view.echo)
                elif self.view.least_shift:
                    row[int(focused)] = 0.0  # no row has shifted that far, which is the usual state of such a view
        return scores

    def absorb(self, bin: WeightedBin) -> Residual:
        """Add a bin to the baseline and to the seeds of its fold. Returns its residual from the baseline before."""
        counts, baseline, seeds = self.view.table([bin]), self._baselines[bin.fold], self._seeds[bin.fold]
        residual = Residual.of(counts, baseline)
        baseline += counts
        seeds *= SEED_DECAYS[:, None, None, None, None]
        seeds[:, 0] += residual.observed
        seeds[:, 1] += residual.expected
        return residual
