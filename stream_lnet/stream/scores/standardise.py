"""Standard scores of series whose noise has memory and is known only from their own past."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

REMEMBERED_BINS = 256  # of scores; their spread is then known within 5%
SPANS = (1, 2, 3, 5, 8, 13)  # runs of newest scores that are summed: short for clear changes, long for faint ones
LONGEST_SHORT_SPAN = 3  # short and long spans each leave their own bins out of the noise estimate
FEWEST_SCORES = 5  # with fewer, nothing is known of the noise
CLIP = 4.0  # in robust standard deviations: a past change does not widen the noise
CENTRE_DOUBT = 0.35  # a raised centre wanders by this share of itself, with the volume and the age of the baseline
LEAST_VARIANCE = 0.8  # raking makes scores a little quieter than theory; believe no more than this


@dataclass
class ScoreHistory:
    """The recent scores of every candidate direction. Under no change they are standard normal only in theory:
    conversations that outlast a bin, drift and cycles all raise them, so each is judged against its own past.
    """

    scores: NDArray[np.float32] = field(default_factory=lambda: np.zeros((0, 0), np.float32))  # (bins, series)

    def append(self, scores: NDArray) -> None:
        self.scores = np.vstack(
            [self.scores[1 - REMEMBERED_BINS :].reshape(-1, len(scores)), scores.astype(np.float32)]
        )

    def excuse(self, bins: int) -> None:
        """Strike out the newest scores, which a change has explained."""
        self.scores[len(self.scores) - bins :] = np.nan

    def standardised(self, longest: int) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """Return for each series the best standard score of a run of at most `longest` newest bins, and its length."""
        found = np.zeros((len(SPANS), self.scores.shape[1]))
        noises: dict[int, tuple[NDArray, ...]] = {}
        for row, span in zip(found, SPANS, strict=True):
            held_back = LONGEST_SHORT_SPAN if span <= LONGEST_SHORT_SPAN else SPANS[-2]
            if span > longest or len(self.scores) < held_back + FEWEST_SCORES:
                break
            if held_back not in noises:
                noises[held_back] = _noise(self.scores[:-held_back])
            centre, variance, correlation, count = noises[held_back]
            excess = self.scores[-span:] - centre
            present = np.count_nonzero(~np.isnan(excess), axis=0).clip(1)
            spread = variance * present * run_inflation(correlation, span)
            # Only the part of the centre and the variance that theory does not give has to be estimated.
            learned = 1 - 1 / np.maximum(variance + centre**2, 1)
            spread *= 1 + learned * present / count.clip(1)
            spread += (CENTRE_DOUBT * centre * present) ** 2
            row[:] = normal_score(np.nansum(excess, axis=0) / np.sqrt(spread), freedom(count / 2, learned))
            row[(count < FEWEST_SCORES) | np.isnan(excess[-1])] = 0
        return found.max(0), np.array(SPANS)[found.argmax(0)]


def _noise(scores: NDArray) -> tuple[NDArray, ...]:
    """Centre, variance, lag-one correlation and number of the scores (bins, series), which may hold NaN."""
    present = ~np.isnan(scores)
    count = present.sum(0)
    middle = np.maximum(_median(scores, count), 0)
    reach = CLIP * np.maximum(1.48 * _median(np.abs(scores - middle), count), 1)
    clipped = np.where(present, np.clip(scores, middle - reach, middle + reach), 0)
    mean = clipped.sum(0) / count.clip(1)
    deviations = (clipped - mean) * present
    squares = (deviations**2).sum(0)
    correlation = (deviations[1:] * deviations[:-1]).sum(0) / np.maximum(squares, 1e-9)
    return np.maximum(mean, 0), np.maximum(squares / (count - 1).clip(1), LEAST_VARIANCE), correlation, count


def _median(values: NDArray, count: NDArray) -> NDArray:
    """Of each column, whose NaNs sort last; 0 for an empty one."""
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), (count // 2)[None], axis=0)[0])


def run_inflation(correlation: ArrayLike, length: int) -> NDArray[np.float64]:
    """The variance of a sum of `length` terms of an AR(1) series, over that of independent terms; at least 1."""
    lags = np.arange(1, length)
    return 1 + 2 * (np.clip(correlation, 0, 0.95)[..., None] ** lags) @ (1 - lags / length)


def freedom(samples: ArrayLike, learned: ArrayLike) -> NDArray[np.float64]:
    """Satterthwaite's degrees of freedom of a variance, of which the share `learned` comes from `samples`."""
    return np.maximum(samples, 2) / np.maximum(learned, 0.1) ** 2


def tail_evidence(statistic: ArrayLike, degrees: ArrayLike) -> NDArray[np.float64]:
    """The evidence in the upper tail of Student's t, up to 300."""
    return -np.log10(np.maximum(special.stdtr(degrees, np.negative(statistic)), 1e-300))


def normal_score(statistic: ArrayLike, degrees: ArrayLike) -> NDArray[np.float64]:
    """Return the standard normal score that is as far out as a Student's t."""
    return -special.ndtri(special.stdtr(degrees, np.negative(statistic)).clip(1e-300, 0.5))
