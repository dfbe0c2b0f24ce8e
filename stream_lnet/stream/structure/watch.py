"""The open interval under watch: its baseline, its groups, and a lookout on each view."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import State
from stream_lnet.stream.structure.damping import POISSON_LIKE, Layer, damp, dispersion
from stream_lnet.stream.structure.groups import better_groups, draw_groups
from stream_lnet.stream.structure.lookout import Lookout
from stream_lnet.stream.structure.views import View, all_views

Positions = Callable[[], NDArray[np.float32]]

SHORTEST_TRIAL, LONGEST_TRIAL = 4, 16  # bins for which new groups wait; these then become their baseline
SEED_BINS = 12  # replayed into the seeds when the lookouts are rebuilt; older bins have all but decayed
DISPERSION_SLACK = 1.3  # the damping changes, and the lookouts with it, only when it is off by this factor
LEAST_NOISE = 0.5  # of Poisson's; regular traffic, such as heartbeats, is not trusted to stay more regular than this


@dataclass
class Plan:
    """What the lookouts are built from, besides the window and the groups. Bins are given by their index."""

    baseline_from: int = -(2**62)
    groups_from: int = -(2**62)  # the first bin that the groups were not fitted on
    seeds_from: int = -(2**62)
    dispersion: float = 1.0  # of the raw counts


class Watch:
    def __init__(self, settings: EngineSettings) -> None:
        self._settings = settings
        self.seen = 0
        self.layers: list[Layer] = []
        self.groups = np.zeros(0, np.int32)  # by slot, with room to grow; -1 for no group
        self.noise = 1.0  # the dispersion that damping leaves
        self.plan = Plan()
        self._candidates = np.zeros((0, 0), np.int8)
        self._drawn_at, self._trial = 0, 0  # the value of `seen`, and the length of the trial: 0 without candidates
        self._lookouts: list[Lookout] = []  # empty when they have to be rebuilt

    def position(self, index: int) -> int:
        """Of the first bin of the window at or after `index`."""
        return bisect_left(self.layers, index, key=lambda layer: layer.index)

    @property
    def views(self) -> list[View]:
        return [lookout.view for lookout in self._lookouts]

    def baseline_from(self, view: View) -> int:
        return max(self.plan.baseline_from, self.plan.groups_from) if view.fitted else self.plan.baseline_from

    def step(self, window: Sequence[Bin], slots: int) -> NDArray[np.float64]:
        """Take in the newest bin of the window. Returns its scores (views, decays, focuses)."""
        self.seen += 1
        self._make_room(slots)
        kept = self.layers[len(self.layers) - len(window) + 1 :] if len(window) > 1 else []
        if len(kept) == len(window) - 1 and all(a.count is b.count for a, b in zip(kept, window, strict=False)):
            self.layers = [*kept, damp(window[-1], self.seen % 2, self.plan.dispersion)]
        else:  # resumed from a checkpoint, or nodes were evicted from the window
            self._weigh(window)
        if self.plan.baseline_from < window[0].index:
            # Drop half of a full window at once, so that the lookouts are seldom rebuilt.
            self._replan(baseline_from=window[len(window) // 2].index)
        if not self._lookouts:
            self._lookouts = [self._build(view) for view in all_views(self.groups, self._settings.kind)]
        return np.array([lookout.step(self.layers[-1]) for lookout in self._lookouts])

    def review(self, window: Sequence[Bin], positions: Positions) -> None:
        """Between bins: end the trial of new groups when it is due, and draw the next ones."""
        age = len(self.layers) - self.position(self.plan.baseline_from)
        if self.seen < self._drawn_at + self._trial or age < SHORTEST_TRIAL:
            return
        self._measure_noise(window)
        if self._trial:
            unseen = self.layers[-self._trial :]
            groups = better_groups(self._candidates, self.groups, unseen, self._settings.kind, self.noise)
            if groups is not None:
                self.groups = groups
                self._replan(groups_from=unseen[0].index)
        self._candidates = draw_groups(positions(), self.layers[-max(age, LONGEST_TRIAL) :], len(self.groups))
        self._drawn_at, self._trial = self.seen, min(max(age // 2, SHORTEST_TRIAL), LONGEST_TRIAL)

    def restart(self, index: int) -> None:
        """Let the baseline begin at this bin, and give up the candidates drawn under the old one."""
        self._trial = 0
        self._replan(baseline_from=index)

    def forget(self, slots: NDArray) -> None:
        count = self.groups.max(initial=-1)
        self.groups = self.groups.copy()  # views rely on their groups to stay as they are
        self.groups[slots[slots < len(self.groups)]] = -1
        self._candidates[:, slots[slots < self._candidates.shape[1]]] = -1
        if self.groups.max(initial=-1) != count:
            self._lookouts = []
        for lookout, view in zip(self._lookouts, all_views(self.groups, self._settings.kind), strict=False):
            lookout.view = view

    def _replan(self, **changes: float) -> None:
        self.plan = Plan(**{**asdict(self.plan), "seeds_from": self.layers[-SEED_BINS:][0].index, **changes})
        self._lookouts = []

    def _build(self, view: View) -> Lookout:
        first = self.position(self.baseline_from(view))
        seeded = min(max(first, self.position(self.plan.seeds_from)), len(self.layers) - 1)
        lookout = Lookout(view, self.layers[first:seeded])
        for layer in self.layers[seeded:-1]:
            lookout.absorb(layer)
        return lookout

    def _weigh(self, window: Sequence[Bin]) -> None:
        first = self.seen - len(window) + 1
        self.layers = [damp(bin, ordinal % 2, self.plan.dispersion) for ordinal, bin in enumerate(window, first)]
        self._lookouts = []

    def _measure_noise(self, window: Sequence[Bin]) -> None:
        measured = dispersion([layer.undamped() for layer in self.layers])
        raw = measured if measured > POISSON_LIKE else 1.0
        if not 1 / DISPERSION_SLACK < raw / self.plan.dispersion < DISPERSION_SLACK:
            self._replan(dispersion=raw)
            self._weigh(window)
        undamped = all(layer.weight is layer.count for layer in self.layers)
        self.noise = max(measured if undamped else dispersion(self.layers), LEAST_NOISE)

    def _make_room(self, slots: int) -> None:
        if slots > len(self.groups):
            step = 1 << max(slots.bit_length() - 3, 3)  # about a fifth, so that growth seldom rebuilds the lookouts
            room = (0, -(-slots // step) * step - len(self.groups))
            self.groups = np.pad(self.groups, room, constant_values=-1)
            self._candidates = np.pad(self._candidates, ((0, 0), room), constant_values=-1)
            self._lookouts = []

    def state(self) -> State:
        trial = {"candidates": self._candidates, "drawn_at": self._drawn_at, "trial": self._trial}
        return {"seen": self.seen, "groups": self.groups, "noise": self.noise, "plan": asdict(self.plan), **trial}

    def load(self, state: State) -> None:
        self.seen, self.noise, self.plan = state["seen"], state["noise"], Plan(**state["plan"])
        self.groups, self._candidates = state["groups"].copy(), state["candidates"].copy()
        self._drawn_at, self._trial = state["drawn_at"], state["trial"]
