"""The life cycle of incidents, at every scale: raised, perhaps revised, and ended under one id."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert
from stream_lnet.stream.calibration import Outcome
from stream_lnet.stream.forecast.series import MISSING, TOTAL_ROW, Keys, Measure, Rows, SeriesTable, keys_of, parts_of
from stream_lnet.stream.incidents.clusters import (
    Cluster,
    find_clusters,
    is_other_half,
    together,
    with_total,
    without_turnover,
)
from stream_lnet.stream.incidents.explanation import describe, describe_end
from stream_lnet.stream.incidents.incident import CHECK_UPS, Incident
from stream_lnet.stream.incidents.regimes import Regimes
from stream_lnet.stream.incidents.regrouping import Regrouping
from stream_lnet.stream.incidents.scene import Scene
from stream_lnet.stream.merging import Onset
from stream_lnet.stream.scores.base import Change
from stream_lnet.stream.scores.families import RUNS

MOST_OPEN = 64  # incidents; past this, a new one joins the newest


@dataclass
class Incidents:
    regrouping: Regrouping
    open: list[Incident] = field(default_factory=list)  # among series
    foreseen: Alert | None = None  # sent during a live silence, ahead of the bins that would give it

    @property
    def regimes(self) -> Regimes:
        return self.regrouping.regimes

    @property
    def keys(self) -> Keys:
        """Return the series that open incidents count."""
        if not self.open:
            return np.zeros(0, np.int64)
        return np.concatenate([incident.keys for incident in self.open])

    def local_rows(self, table: SeriesTable) -> Rows:
        """Return the series that have changed in open incidents of less than the whole network."""
        rows = [incident.rows(table) for incident in self.open if not incident.is_network_wide]
        return np.unique(np.concatenate([np.zeros(0, np.intp), *rows]))

    def held(self, table: SeriesTable) -> NDArray[np.bool_]:
        """Return by row which series have changed in an open incident. They are not tested, nor learned from."""
        held = np.zeros(len(table), bool)
        for incident in self.open:
            held[incident.rows(table)] = True
        return held

    def update(self, scene: Scene, changes: Sequence[Change]) -> list[Alert]:
        """Take in a step and the changes in it, the strongest first. Return the messages."""
        step, scores = scene.step, scene.series.scores
        scene.messenger.regime = self.regimes.current
        for incident in list(self.open):
            self._follow(scene, incident)
        local, clusters = [change for change in changes if change.scale is scene.series], []
        if local:
            local = without_turnover(step, scene.series, local)
            notable = scene.series.best(scores.material >= scene.null.notable[scores.family])
            clusters = find_clusters(step, scene.series, local, notable)
        if step.window:
            cut = next((change for change in changes if change.scale is not scene.series), None)
            self.regrouping.follow(scene, cut, clusters, self.open)
            clusters = [each for each in clusters if not self.regrouping.takes_in(scene, each.onset, each.rows)]
        if total := next((change for change in local if scene.series.row_of(change.test) == TOTAL_ROW), None):
            clusters = with_total(step, scene.series, total, clusters)
        grown = [self._place(scene, cluster) for cluster in clusters]
        for incident in self.open:
            worse = incident.has_worsened(step.forecaster.peers.unit)
            if worse:
                incident.evidence = max(incident.evidence, scene.null.evidence(incident.family, incident.score(step)))
            due = worse or incident.age in CHECK_UPS or not step.window
            if incident.calm_from is None and (due or any(incident is each for each in grown)):
                scene.messenger.tell(incident, describe(scene.facts(incident)), news=worse)
        return self._reconcile(scene)

    def _reconcile(self, scene: Scene) -> list[Alert]:
        """Leave out the alert of a silence that was sent already, and take it back if events came after all."""
        sent, messenger = self.foreseen, scene.messenger
        if sent is None:
            return messenger.alerts
        for incident in self.open:
            if incident.told and incident.is_network_wide and incident.told.pattern == "silent":
                alerts = [alert for alert in messenger.alerts if alert.id != incident.told.id]
                self.foreseen, incident.told = None, sent.model_copy(update={"pattern": "silent"})
                return alerts
        if scene.step.window:
            self.foreseen, true = None, [each for each in self.open if each.told and each.told.id == sent.id]
            for incident in true:  # a true drop, wrongly revised to a silence
                messenger.alerts = [alert for alert in messenger.alerts if alert.id != sent.id]
                incident.told = sent
                messenger.tell(incident, describe(scene.facts(incident)))
            if not true:
                wrong = Incident(Onset(0, 0, 0), sent.evidence, told=sent)
                messenger.retract(wrong, "The stream was not silent after all: its events were delayed.")
        return messenger.alerts

    def _follow(self, scene: Scene, incident: Incident) -> None:
        step = scene.step
        incident.follow(step, scene.null.notable[:RUNS].reshape(len(Measure), -1).max(1))
        if not incident.members["core"].any():  # its nodes were evicted, or turned out to be replicas
            summary = "Over: its nodes have left, or turned out to be replicas of others."
            scene.messenger.close(incident, step.forecast.index, {"summary": summary, "flows": []})
        elif incident.is_over or incident.has_lasted(scene.settings.bin_width):
            end = incident.calm_from if incident.is_over and incident.calm_from is not None else step.end
            if incident.told:
                scene.messenger.close(incident, end, describe_end(scene.facts(incident), end, incident.is_over))
            scene.outcomes.append(Outcome(incident.family, not incident.is_over))
            if not incident.is_over:
                step.forecaster.adopt(step.forecast, incident.rows(step.forecaster.table))
        else:
            return
        self.open = [each for each in self.open if each is not incident]

    def _place(self, scene: Scene, cluster: Cluster) -> Incident:
        """Add a cluster to the incident that shares a node and was still moving when it began, or open a new one."""
        keys = scene.step.forecaster.table.keys[cluster.rows]
        nodes = np.concatenate(parts_of(keys[keys != Measure.TOTAL])[1:])
        sign = scene.series.sign[cluster.rows[cluster.core.argmax()]]
        for incident in self.open:
            wide = (incident.is_network_wide or cluster.is_network_wide) and sign == incident.changed["sign"][0]
            if incident.calm_from is None and (wide or np.isin(nodes, incident.nodes).any()):
                moving = replace(incident.onset, latest=incident.last_move(scene.step, scene.null.needed))
                counted = keys[keys != Measure.TOTAL]  # such as the events of a node with new partners
                known = np.isin(counted, incident.keys).any() or is_other_half(scene.step, cluster, incident.changed)
                if together(cluster.onset, moving) or known:
                    core = cluster.core & (not incident.is_network_wide)
                    return self._add(scene, incident, replace(cluster, core=core))
        if len(self.open) < MOST_OPEN:
            self.open.append(Incident(cluster.onset, cluster.evidence, cluster.family))
        return self._add(scene, self.open[-1], cluster)

    def _add(self, scene: Scene, incident: Incident, cluster: Cluster) -> Incident:
        """Take in a cluster's series, and count the events of the total and of nodes with new partners beside them."""
        table, rows = scene.step.forecaster.table, cluster.rows
        incident.evidence = max(incident.evidence, cluster.evidence)
        scores = scene.series.best(scene.series.scores.material)
        incident.add(scene.step, rows, scene.series.sign[rows], cluster.core, scores[rows])
        scene.step.forecaster.expect_return(rows[(rows == TOTAL_ROW) & (scene.series.sign[rows] < 0)])
        measure, node, _ = parts_of(table.keys[rows])
        events = np.where(measure == Measure.SOURCES, Measure.RECEIVED, Measure.SENT)
        keys = np.append(keys_of(events, node)[measure >= Measure.TARGETS], keys_of(Measure.TOTAL))
        rows = table.find(np.setdiff1d(keys, incident.keys))
        rows = rows[rows != MISSING]
        incident.add(scene.step, rows, np.zeros(len(rows), np.int8), np.zeros(len(rows), bool), np.zeros(len(rows)))
        return incident
