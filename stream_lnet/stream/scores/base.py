"""The interface of a scale, and what it is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin
from stream_lnet.stream.forecast.forecaster import Forecast, Forecaster
from stream_lnet.stream.merging import Onset, Trace


@dataclass(frozen=True)
class Step:
    """A closed bin, or some empty ones, with all that was known before."""

    forecaster: Forecaster
    forecast: Forecast
    held: NDArray[np.bool_]  # by row: the series that are in an open incident
    window: Sequence[WeightedBin] = ()  # the bins with events, this one last; none for empty bins
    slots: int = 0
    noise: float = 1.0  # the dispersion of their weights
    reweighed: bool = False  # whether the older ones have other weights than in the step before
    starts: Sequence[int] = ()  # the first bin of each merged interval

    @property
    def end(self) -> int:
        return self.forecast.index + self.forecast.bins


@dataclass(frozen=True)
class Scores:
    """The tests that a scale made in one step. A score is about standard normal where nothing has changed."""

    family: NDArray[np.intp]  # of like tests, which are calibrated together; -1 where none was made
    material: NDArray[np.float64]  # the score, or 0 where the change is too small to matter
    noise: NDArray[np.float64]  # a score that has turned out to be noise; negative for that of a change that lasted
    looks: int = 1  # that each score is the best of
    freedom: float = np.inf  # behind the estimate of their noise
    span: NDArray[np.float64] | None = None  # the bins behind each, where that is known without merging


class Scale(Protocol):
    def score(self, step: Step) -> Scores:
        """Take in a step, and test it."""

    def trace(self, step: Step, test: int) -> Trace | None:
        """Return the recent bins along the change that a test suggests, if it stands up."""


@dataclass(frozen=True)
class Change:
    """A test that calibration found significant, and merging has placed."""

    scale: Scale
    test: int
    family: int
    evidence: float
    onset: Onset


class RegimeScale(Scale, Protocol):
    """A scale whose changes cut the window into intervals."""

    def accept(self, step: Step, test: int) -> None:
        """Keep what it takes to look again at the change that a test found."""

    def retrace(self, step: Step, start: int, end: int) -> Trace | None:
        """Return the recent bins along the accepted change, as the bins from index ``start`` to ``end`` show it."""

    def restart(self, step: Step, start: int) -> None:
        """Begin the open interval at this bin."""
