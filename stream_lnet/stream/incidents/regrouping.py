"""The life cycle of a change of regime: its cut is made, looked at again, perhaps withdrawn, and it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_lnet.stream.calibration import NOTABLE, OVERWHELMING, Outcome
from stream_lnet.stream.fit.damping import position
from stream_lnet.stream.forecast.series import TOTAL_ROW, Measure, Rows, parts_of
from stream_lnet.stream.incidents import wording
from stream_lnet.stream.incidents.attribution import ROUTINE_SHARE, attribute, strength
from stream_lnet.stream.incidents.clusters import Cluster, stark_nodes
from stream_lnet.stream.incidents.incident import CHECK_UPS, Incident
from stream_lnet.stream.incidents.movers import explain
from stream_lnet.stream.incidents.regimes import Cut, Regimes
from stream_lnet.stream.incidents.scene import Scene
from stream_lnet.stream.merging import Onset, lapse, locate, penalty_for
from stream_lnet.stream.scores.base import Change

SETTLING_BINS = 4  # a new pattern this soon after a change is the same change, completing


@dataclass
class Regrouping:
    regimes: Regimes
    incident: Incident | None = None  # the change of regime that is open
    foreseen: bool = False  # whether the calendar foresaw that one, so that the forecast still holds

    def takes_in(self, scene: Scene, onset: Onset, rows: Rows) -> bool:
        """Return whether series changed only as part of the open change of regime. If so, they start anew."""
        incident, step = self.incident, scene.step
        if not incident or self.foreseen or onset.earliest > incident.onset.latest + SETTLING_BINS:
            return False
        if onset.latest < incident.onset.earliest - SETTLING_BINS or len(stark_nodes(step, rows)):
            return False
        step.forecaster.relearn(rows[rows != TOTAL_ROW])
        return True

    def follow(self, scene: Scene, change: Change | None, clusters: list[Cluster], local: list[Incident]) -> None:
        """Take in a bin, its cut if it has one, and its changes among series. ``local`` incidents may be folded in."""
        step, regimes, incident = scene.step, self.regimes, self.incident
        regimes.roll(step.window)
        if incident:
            incident.age += 1
        if regimes.open and self._check_up(scene, regimes.open):
            return
        if change:
            self._cut(scene, change, clusters, local)
        elif incident and incident.has_lasted(scene.settings.bin_width):
            self._end(scene, step.end, "Unchanged after {}, and from now on taken as normal")

    def _check_up(self, scene: Scene, cut: Cut) -> bool:
        """Withdraw the newest cut if the bins since do not bear it out, and move it if they place it elsewhere.

        Return whether the intervals changed.
        """
        step, regimes, incident = scene.step, self.regimes, self.incident
        cut.age += 1
        if cut.age > CHECK_UPS[-1]:
            regimes.open = None
        if cut.age not in CHECK_UPS:
            return False
        scale, start = scene.scale_of(cut.family), regimes.starts[-1]
        trace = scale.retrace(step, start, cut.raised_at)
        if trace and (end := lapse(trace, cut.raised_at, SETTLING_BINS - 1)) is not None:
            regimes.withdraw()
            scene.outcomes.append(Outcome(cut.family, False))
            self._restart(scene, cut.interval_from, relearn=bool(incident) and not self.foreseen)
            faint = incident and incident.evidence < OVERWHELMING * scene.null.needed and not self.foreseen
            if incident and faint and end == cut.raised_at:
                self.incident = None
                scene.messenger.retract(incident, "The change did not last, and was within what noise may do.")
            self._end(scene, end, "Over after {}, and the earlier pattern is back")
            return True
        onset = (trace := scale.retrace(step, start, step.end)) and locate(trace, penalty_for(scene.null.needed))
        if not (incident and onset) or onset.start <= regimes.starts[-2]:
            return False
        self._recut(scene, cut, onset)
        return onset.start != start

    def _recut(self, scene: Scene, cut: Cut, onset: Onset) -> None:
        """Look at the newest change again, with all the bins since."""
        regimes, incident = self.regimes, self.incident
        moved = onset.start != regimes.starts[-1]
        regimes.withdraw()
        returns_to = regimes.recognise(scene.step, cut, onset.start, regimes.current)
        regimes.enter(cut, onset.start, returns_to)
        if moved:
            self._restart(scene, onset.start, relearn=False)
        if incident:
            incident.onset = onset
            self._tell(scene, cut, returns_to, fault=False)

    def _cut(self, scene: Scene, change: Change, clusters: list[Cluster], local: list[Incident]) -> None:
        """Begin a new interval. It is an incident unless it was foreseen, or a local one is all there is."""
        step, regimes, table = scene.step, self.regimes, scene.step.forecaster.table
        onset, previous = change.onset, regimes.open
        if onset.start <= regimes.starts[-1]:
            return
        cut = Cut(change.family, scene.groups.baseline.groups.copy(), scene.groups.baseline.start, step.end)
        old, new, groups = regimes.sides(step, cut, onset.start)
        # W also moves when other nodes are at work, as at night. The cross-fitted contrast does not.
        if change.scale is scene.pattern and strength(new, old, groups, scene.settings.kind, step.noise) < NOTABLE:
            return
        returns_to = regimes.recognise(step, cut, onset.start, regimes.current)
        first, place = position(step.window, regimes.starts[-1]), position(step.window, onset.start)
        if previous and self.incident and returns_to is None and place - first <= SETTLING_BINS:
            self._recut(scene, previous, replace(self.incident.onset, latest=onset.start))
            self._restart(scene, onset.start, relearn=True)
            regimes.open = None
            return
        faults = [
            *(cluster.rows for cluster in clusters),
            *(each.rows(table) for each in local if not each.is_network_wide),
        ]
        overwhelming = change.evidence >= OVERWHELMING * scene.null.needed
        cause = attribute(step, old, new, groups, scene.settings.kind, scene.series.newest, faults, overwhelming)
        back = bool(self.incident) and len(regimes.numbers) > 1 and returns_to == regimes.numbers[-2]
        told = bool(self.incident and self.incident.told)
        how = "Over after {}, and the earlier pattern is back" if back else "Superseded after {} by another change"
        self._end(scene, onset.start, how)
        scene.scale_of(change.family).accept(step, change.test)
        regimes.store.remember(regimes.current, cut.groups, step.window[first:place])
        regimes.enter(cut, onset.start, returns_to)
        scene.messenger.regime = regimes.current
        self._restart(scene, onset.start, relearn=False)
        cause = "regime" if back and told and cause == "local" else cause  # its end is told, and so is what follows
        if cause == "local":
            return
        self.incident = incident = Incident(onset, change.evidence, change.family)
        fault = not back and any(
            np.isin(parts_of(table.keys[c.rows[c.core]])[0], (Measure.SENT, Measure.RECEIVED)).any() for c in clusters
        )
        self.foreseen = cause == "routine"
        if not self.foreseen:
            self._take_over(scene, incident, local)
            self._relearn(scene, [cluster.rows for cluster in clusters])
        self._tell(scene, cut, returns_to, fault or bool(incident.told))

    def _take_over(self, scene: Scene, regrouping: Incident, local: list[Incident]) -> None:
        """Fold in the incidents that were its first signs. It goes on under the id of the first."""
        for incident in [each for each in local if not each.is_network_wide]:
            if self.takes_in(scene, incident.onset, incident.rows(scene.step.forecaster.table)):
                local[:] = [each for each in local if each is not incident]
                if regrouping.told:
                    summary = f"Part of a wider change, which goes on as {regrouping.told.id}."
                    scene.messenger.close(incident, scene.step.end, {"summary": summary, "flows": []})
                regrouping.told = regrouping.told or incident.told

    def _tell(self, scene: Scene, cut: Cut, returns_to: int | None, fault: bool) -> None:
        """A known regime is no news, unless nodes have lost or gained their traffic: then it is a fault come again."""
        incident, step = self.incident, scene.step
        assert incident
        fault |= bool(incident.told and not incident.told.recurring and incident.told.regime == returns_to)
        old, new, groups = self.regimes.sides(step, cut, incident.onset.start)
        sent = step.forecaster.expected_sent(new[0].index, len(groups))
        found = explain(new, old, groups, step.noise, scene.settings, scene.window.nodes.names, sent)
        span = wording.duration(step.end - incident.onset.start, scene.settings.bin_width, step.end)
        fields = found.fields(returns_to, scene.settings.kind, span, self.foreseen, fault)
        scene.messenger.regime = self.regimes.current
        if incident.told or not self.foreseen or found.size >= ROUTINE_SHARE:
            scene.messenger.tell(incident, fields)

    def _end(self, scene: Scene, end: int, how: str) -> None:
        if (incident := self.incident) and incident.told:
            span = wording.duration(end - incident.onset.start, scene.settings.bin_width, end)
            what = wording.headline_of(incident.told.summary)
            scene.messenger.close(incident, end, {"summary": f"{how.format(span)}. It was: {what}.", "flows": []})
        self.incident = None

    def _restart(self, scene: Scene, start: int, relearn: bool) -> None:
        scene.messenger.regime = self.regimes.current
        for scale in (scene.pattern, scene.groups):
            scale.restart(scene.step, start)
        if relearn:
            self._relearn(scene)

    def _relearn(self, scene: Scene, undecided: Sequence[Rows] = ()) -> None:
        """After a change of regime the old levels of pairs mean nothing, nor those of the nodes that moved."""
        table = scene.step.forecaster.table
        rows = ~scene.step.held & ((parts_of(table.keys)[0] == Measure.PAIR) | (scene.series.newest > NOTABLE / 2))
        rows[np.concatenate([[TOTAL_ROW], *undecided])] = False
        scene.step.forecaster.relearn(rows)
