"""The open interval: its baseline, its groups, and a scorer on each view."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin, position
from stream_lnet.stream.scores.group.groups import better_groups, draw_groups
from stream_lnet.stream.scores.group.scorer import Scorer
from stream_lnet.stream.scores.group.views import View, all_views
from stream_lnet.stream.settings import NetworkKind
from stream_lnet.stream.state.records import unstored

Positions = Callable[[], NDArray[np.float32]]

SHORTEST_TRIAL, LONGEST_TRIAL = 4, 16  # bins for which new groups wait; these then become their baseline
SEED_BINS = 12  # replayed into the seeds when the scorers are rebuilt; older bins have all but decayed
EVER = -(2**62)


@dataclass
class Baseline:
    """The scorers are a function of the stored fields and the window. Bins are given by their index."""

    kind: NetworkKind
    start: int = EVER
    groups_from: int = EVER  # the first bin that the groups were not fitted on
    seeds_from: int = EVER
    groups: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))  # by slot; -1 for no group
    candidates: NDArray[np.int8] = field(default_factory=lambda: np.zeros((0, 0), np.int8))
    waited: int = 0  # bins since the candidates were drawn
    trial: int = 0  # bins that they have to wait; 0 without candidates
    _scorers: list[Scorer] = unstored(list)  # empty when they have to be rebuilt

    @property
    def views(self) -> list[View]:
        return [scorer.view for scorer in self._scorers]

    def start_of(self, view: View) -> int:
        return max(self.start, self.groups_from) if view.fitted else self.start

    def step(self, bins: Sequence[WeightedBin], slots: int, reweighed: bool) -> NDArray[np.float64]:
        """Take the newest bin of the window. Return its scores (views, decays, focuses)."""
        self.waited += 1
        self._make_room(slots)
        if self.start == EVER:
            self.start = bins[0].index
        if self.start < bins[0].index:
            # Drop half of a full window at once, so that the scorers are seldom rebuilt.
            self.start = bins[len(bins) // 2].index
            self._reseed(bins)
        if reweighed or not self._scorers:
            self._scorers = [self._build(view, bins) for view in all_views(self.groups, self.kind)]
        return np.array([scorer.step(bins[-1]) for scorer in self._scorers])

    def review(self, bins: Sequence[WeightedBin], noise: float, positions: Positions) -> None:
        """Between bins: end the trial of new groups when it is due, and draw the next ones from the fit."""
        age = len(bins) - position(bins, self.start)
        if self.waited < self.trial or age < SHORTEST_TRIAL:
            return
        if self.trial:
            unseen = bins[-self.trial :]
            if (groups := better_groups(self.candidates, self.groups, unseen, self.kind, noise)) is not None:
                self.groups, self.groups_from = groups, unseen[0].index
                self._reseed(bins)
        self.candidates = draw_groups(positions(), bins[-max(age, LONGEST_TRIAL) :], len(self.groups))
        self.waited, self.trial = 0, min(max(age // 2, SHORTEST_TRIAL), LONGEST_TRIAL)

    def restart(self, bins: Sequence[WeightedBin], index: int) -> None:
        """Let the baseline begin at this bin, and give up the candidates drawn under the old one."""
        self.start, self.trial = index, 0
        self._reseed(bins)

    def forget(self, slots: NDArray) -> None:
        count = self.groups.max(initial=-1)
        self.groups = self.groups.copy()  # views rely on their groups to stay as they are
        self.groups[slots[slots < len(self.groups)]] = -1
        self.candidates[:, slots[slots < self.candidates.shape[1]]] = -1
        if self.groups.max(initial=-1) != count:
            self._scorers = []
        for scorer, view in zip(self._scorers, all_views(self.groups, self.kind), strict=False):
            scorer.view = view

    def _reseed(self, bins: Sequence[WeightedBin]) -> None:
        self.seeds_from, self._scorers = bins[-SEED_BINS:][0].index, []

    def _build(self, view: View, bins: Sequence[WeightedBin]) -> Scorer:
        first = position(bins, self.start_of(view))
        seeded = min(max(first, position(bins, self.seeds_from)), len(bins) - 1)
        scorer = Scorer(view, bins[first:seeded])
        for each in bins[seeded:-1]:
            scorer.absorb(each)
        return scorer

    def _make_room(self, slots: int) -> None:
        if slots > len(self.groups):
            step = 1 << max(slots.bit_length() - 3, 3)  # about a fifth, so that growth seldom rebuilds the scorers
            room = (0, -(-slots // step) * step - len(self.groups))
            self.groups = np.pad(self.groups, room, constant_values=-1)
            self.candidates = np.pad(self.candidates, ((0, 0), room), constant_values=-1)
            self._scorers = []
