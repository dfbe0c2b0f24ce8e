"""The structure detector: for each closed bin, look, decide, explain, and follow up on the last change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.updates import Interval
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import State
from stream_lnet.stream.structure.calibration import ScoreHistory
from stream_lnet.stream.structure.cuts import SHORTEST_REGIME, Cut, find_cut, has_lapsed
from stream_lnet.stream.structure.explanation import Names, explain, summarise
from stream_lnet.stream.structure.ledger import Finding, Ledger
from stream_lnet.stream.structure.regimes import RegimeStore
from stream_lnet.stream.structure.traces import Probe
from stream_lnet.stream.structure.views import all_views
from stream_lnet.stream.structure.watch import Positions, Watch

LOOKS = 108  # at each bin: 18 series of scores, over 6 spans
CHECK_UPS = (2, 4, 10)  # bins after an alert at which it may be retracted or revised
SETTLING_BINS = 4  # a new pattern this soon after a change is the same change, completing


@dataclass
class OpenChange:
    """What it takes to look again at the newest change. Bins are given by their index."""

    view: int
    focused: bool
    groups: NDArray[np.int32]
    baseline_from: int  # of the view
    interval_from: int  # of the baseline of the interval that it ended
    regime_left: int
    raised_at: int  # the number of bins seen then


class StructureDetector:
    def __init__(self, settings: EngineSettings, network: str = "") -> None:
        self._settings = settings
        self._watch = Watch(settings)
        self._history = ScoreHistory()
        self._ledger = Ledger(network, settings.bin_width)
        self._regimes = RegimeStore(settings.kind)
        self._open: OpenChange | None = None
        self._needed = -np.log10(settings.false_alert_rate)

    @property
    def starts(self) -> list[int]:
        """The first bin of each merged interval that reaches into the window."""
        return self._ledger.starts

    @property
    def regime(self) -> int:
        return self._ledger.regime

    def intervals(self) -> list[Interval]:
        return self._ledger.intervals()

    def observe(self, window: Sequence[Bin], slots: int, names: Names) -> list[Alert]:
        """Take in the newest bin of the window. `review` must follow."""
        if not self._watch.seen:
            self._watch.plan.baseline_from = window[0].index
        self._ledger.roll(window[0].index, window[-1].index)
        scores = self._watch.step(window, slots)
        self._history.append(scores.ravel() / np.sqrt(self._watch.noise))
        alert = None
        if self._watch.seen >= self._settings.warm_up_bins:
            alert = self._check_up(names) or self._look(scores.shape, names)
        return [alert] if alert else []

    def review(self, window: Sequence[Bin], positions: Positions) -> None:
        """Learn from the fit, once that has taken in the newest bin too."""
        self._watch.review(window, positions)

    def forget(self, slots: NDArray) -> None:
        """These nodes are evicted."""
        self._watch.forget(slots)
        self._regimes.forget(slots)
        if self._open:
            self._open.groups[slots[slots < len(self._open.groups)]] = -1

    def _look(self, shape: tuple[int, ...], names: Names) -> Alert | None:
        """Try the merge on each view whose spare factors the newest bins have followed further than noise would."""
        watch = self._watch
        longest = len(watch.layers) - watch.position(watch.plan.baseline_from) - SHORTEST_REGIME - 1
        evidence, spans = (values.reshape(shape) for values in self._history.evidence(longest))
        for view in (number for number, view in enumerate(watch.views) if view.split and longest > 0):
            evidence[view, 0, 0], spans[view, 0, 0] = self._history.newest_by_theory().reshape(shape)[view, 0, 0], 1
        evidence -= np.log10(LOOKS)
        for view in np.argsort(-evidence.max((1, 2)), kind="stable").tolist():
            decay, focused = np.unravel_index(evidence[view].argmax(), shape[1:])
            if evidence[view, decay, focused] < self._needed:
                break
            since = watch.baseline_from(watch.views[view]), watch.plan.baseline_from
            change = OpenChange(view, bool(focused), watch.groups.copy(), *since, self.regime, watch.seen)
            guess = len(watch.layers) - spans[view, decay, focused] - 1
            if cut := find_cut(self._probe(change), guess, self._needed):
                strength = min(evidence[view, decay, focused], cut.evidence)
                return self._accept(change, cut, strength, names)
        return None

    def _accept(self, change: OpenChange, cut: Cut, evidence: float, names: Names) -> Alert:
        watch, previous = self._watch, self._open
        finding = self._finding(change, cut, evidence, names)
        start = watch.position(self.starts[-1])
        if previous and finding.returns_to is None and cut.position - start <= SETTLING_BINS:
            whole = Cut(start, start, cut.position, cut.evidence)
            alert = self._ledger.revise(self._finding(previous, whole, evidence, names))
            self._open = None
        else:
            self._regimes.remember(self.regime, change.groups, watch.layers[start : cut.position])
            alert, self._open = self._ledger.raise_alert(finding), change
        self._history.excuse(min(len(watch.layers) - cut.position, SETTLING_BINS))
        watch.restart(finding.start)
        return alert

    def _check_up(self, names: Names) -> Alert | None:
        """Retract the newest change if the bins since do not bear it out; revise it if they tell another story."""
        change, watch, told = self._open, self._watch, self._ledger.newest
        if not change or not told:
            return None
        fresh, position = watch.seen - change.raised_at, watch.position(self.starts[-1])
        if fresh > CHECK_UPS[-1] or position - watch.position(change.baseline_from) < SHORTEST_REGIME:
            self._open = None
        if not self._open or fresh not in CHECK_UPS:
            return None
        probe = self._probe(change)
        if has_lapsed(probe, position, len(watch.layers) - fresh):
            self._open = None
            watch.restart(change.interval_from)
            return self._ledger.retract()
        cut = find_cut(probe, position, self._needed) if fresh > CHECK_UPS[0] else None
        if not cut:
            return None
        finding = self._finding(change, cut, told.evidence, names)
        if cut.position != position:
            watch.restart(finding.start)
        elif not _is_news(finding, told):
            return None
        return self._ledger.revise(finding)

    def _probe(self, change: OpenChange) -> Probe:
        watch = self._watch
        first = watch.position(change.baseline_from)
        earlier = [position for position in map(watch.position, self.starts) if position < first]
        view = all_views(self._groups(change), self._settings.kind)[change.view]
        return Probe(view, change.focused, watch.layers, first, earlier, watch.noise)

    def _groups(self, change: OpenChange) -> NDArray[np.int32]:
        return np.pad(change.groups, (0, len(self._watch.groups) - len(change.groups)), constant_values=-1)

    def _finding(self, change: OpenChange, cut: Cut, evidence: float, names: Names) -> Finding:
        watch, settings, groups = self._watch, self._settings, self._groups(change)
        layers = watch.layers
        old, new = layers[watch.position(change.interval_from) : cut.position], layers[cut.position :]
        returns_to = self._regimes.recognise(new, old, change.regime_left, groups, watch.noise)
        explanation = explain(new, old, groups, watch.noise, settings, names)
        fields = {
            # A change in the later half of the bin before, or in the earlier half of the first new one, looks the same.
            "change_time_earliest": (layers[max(cut.earliest - 1, 0)].index + 0.5) * settings.bin_width,
            "change_time_latest": (layers[cut.latest].index + 0.5) * settings.bin_width,
            "evidence": round(float(evidence), 1),
            "summary": summarise(explanation, returns_to, settings.kind),
            **vars(explanation),
        }
        return Finding(new[0].index, returns_to, fields)

    def state(self) -> State:
        states = {"watch": self._watch.state(), "ledger": self._ledger.state(), "regimes": self._regimes.state()}
        return {**states, "scores": self._history.scores, "open": self._open and vars(self._open)}

    def load(self, state: State) -> None:
        self._watch.load(state["watch"])
        self._ledger.load(state["ledger"])
        self._regimes.load(state["regimes"])
        self._history.scores = state["scores"].copy()
        if state["open"]:
            self._open = OpenChange(**{**state["open"], "groups": state["open"]["groups"].copy()})


def _is_news(finding: Finding, told: Alert) -> bool:
    """Whether the regime, or most of the nodes named, differ from what the last message said."""
    named = {entry.node for entry in told.nodes}
    leaders = [entry.node for entry in finding.fields["nodes"][:3]]
    return finding.returns_to != (told.regime if told.recurring else None) or named.isdisjoint(leaders)
