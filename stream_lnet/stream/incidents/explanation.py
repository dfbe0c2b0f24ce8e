"""What an incident among series was, who it was about, and its plain counts against the forecast."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Flow, NodeScore, Scope
from stream_lnet.messages.text import counted, printable
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.calibration import NOTABLE, OVERWHELMING
from stream_lnet.stream.fit.damping import position
from stream_lnet.stream.forecast import noise
from stream_lnet.stream.forecast.series import SLOW, Keys, Measure, Values, parts_of
from stream_lnet.stream.forecast.smoothing import CENTRE
from stream_lnet.stream.incidents import wording
from stream_lnet.stream.incidents.clusters import PART, cover, node_scores
from stream_lnet.stream.incidents.flows import EARLIER_BINS, Names, count_flow, flow_of
from stream_lnet.stream.incidents.incident import Incident
from stream_lnet.stream.ingest.window import node_counts
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.scores.families import NEW
from stream_lnet.stream.scores.series import TOTAL_RATIO
from stream_lnet.stream.settings import EngineSettings

MOST_FLOWS, FLOWS_IN_SUMMARY = 6, 3
SILENT_EVENTS = 3.0  # expected since the last one, for a series to be called silent
FEWEST_PARTNERS = 2.0  # gained, for the story to be about partners and not about one pair
MAX_SIZE = 1e6  # reported for a rise from nothing

_AMOUNTS = ("surge", "drop", "silent", "missed_routine")
_PARTNERS = {Measure.TARGETS: "fan_out", Measure.SOURCES: "fan_in", Measure.STRAYS: "strayed"}


@dataclass
class Explainer:
    """Reads one incident, as it stands after a step."""

    incident: Incident
    step: Step
    window: Sequence[Bin]
    names: Names
    settings: EngineSettings

    def __post_init__(self) -> None:
        self._members = self.incident.changed
        self._measure, self._first, self._second = parts_of(self._members["key"])
        self._excess = self._members["observed"] - self._members["expected"]
        self._pairs = self._measure == Measure.PAIR
        self._unit, self._undirected = self.step.forecaster.peers.unit, self.settings.kind == "undirected"
        self._role_of = self.step.forecaster.roles.role_of
        self._start = position(self.window, self.incident.onset.start)
        members = self._members
        self._silent = (members["observed"] == 0) | (members["silence"][:, 1] >= SILENT_EVENTS * self._unit)
        self._silent &= members["sign"] < 0

    def fields(self) -> dict[str, Any]:
        """Return the fields of an alert that say what happened, and the ``subject`` of its id."""
        scope, pattern, headline, lead = self._reading()
        flows = self._flows()
        span = self._duration(self.step.end - self.incident.onset.start)
        counts = [
            f"{wording.route(flow, self._undirected)}, {wording.against(flow.observed, flow.expected, self._unit)}"
            for flow in flows[:FLOWS_IN_SUMMARY]
        ]
        if scope == "network":
            counts = [wording.against(lead["observed"], lead["expected"], self._unit)]
        if pattern == "silent" and lead["observed"] and lead["silence"][0]:
            headline += f", with nothing for {self._duration(int(lead['silence'][0]))}"
        observed, expected = float(lead["observed"]), float(lead["expected"])
        ratio, lately = (
            max(both) / max(min(both), 1e-6 * self._unit) for both in ((observed, expected), lead["recent"])
        )
        if pattern in ("surge", "drop") and lately > 2 * ratio:
            counts.append(f"now about {wording.against(lead['recent'][0], lead['recent'][1], self._unit)}, a bin")
        ratio = np.inf if pattern == "silent" else max(ratio, lately)
        share, kind = self._share(), "volume" if pattern in _AMOUNTS or scope == "network" else "structure"
        overwhelming = self.incident.evidence >= -OVERWHELMING * np.log10(self.settings.false_alert_rate)
        dead = pattern == "silent" and scope != "pair"
        return {
            "kind": kind,
            "scope": scope,
            "pattern": pattern,
            "size": round(
                min(observed / max(expected, 1e-300), MAX_SIZE) if kind == "volume" else share / max(1, share), 6
            ),
            "severity": wording.severity_of(ratio, 1.0 if dead else share, overwhelming),
            "nodes": self._nodes(scope),
            "flows": flows,
            "summary": f"{headline}. In the last {span}: {'; '.join(counts)}." if counts else f"{headline}.",
            "subject": [scope, *self.names(self._ranked[0][:1])] * (scope != "network"),
        }

    def closing(self, end: int, over: bool) -> dict[str, Any]:
        """Return the fields of its last message."""
        told, lead = self.incident.told, self._lead()
        assert told
        what = wording.headline_of(told.summary)
        observed, expected = (
            lead["until_calm"] if over and self.incident.calm_from else lead[["observed", "expected"]].item()
        )
        counts = wording.against(observed, expected, self._unit)
        if lead["key"] != Measure.TOTAL and (flow := self._flow(lead)):
            counts = f"{wording.route(flow, self._undirected)}, {counts}"
        span = self._duration(end - self.incident.onset.start)
        if not over:
            summary = f"Unchanged after {span}, and from now on taken as normal: {what}. In all: {counts}."
        elif self.incident.missed_routine and not lead["observed"]:
            summary = f"Over, as its usual time has passed without a run: {what}. In {span}: {counts}."
        else:
            summary = f"Over after {span}: {what}. While it lasted: {counts}."
        return {"summary": summary, "flows": self._flows()}

    def _reading(self) -> tuple[Scope, str, str, Any]:
        """Return the scope, the pattern, a headline, and the series whose count is the incident's size."""
        lead = self._lead()
        if self.incident.is_network_wide:
            return "network", *self._of_total(lead), lead
        subjects = cover(self._members["key"], self._members["score"])
        node = subjects[0]
        own = (self._first == node) & ~self._pairs
        who = self._label(node)
        scope: Scope = "node" if len(subjects) == 1 else "group"
        others = f", and {self._others(subjects)} changed too" if len(subjects) > 1 else ""
        if moved := self._rerouted():
            return scope, "rerouted", moved, lead
        if self.incident.missed_routine and self._silent[0]:
            return scope, "missed_routine", f"Routine traffic of {who} did not come at its usual time{others}", lead
        if self._silent[own].any() and not self._newest[self._role_of == node].any():
            return scope, "silent", f"{who} has gone silent{others}", lead
        new = self._is_new(node)
        gained = self._excess / np.where(self._measure == Measure.STRAYS, 1, self.step.end - self.incident.onset.start)
        partners = np.flatnonzero(own & (self._measure >= Measure.TARGETS) & (gained >= FEWEST_PARTNERS))
        for place in sorted(partners, key=lambda place: self._measure[place] == Measure.STRAYS)[:1]:
            pattern = _PARTNERS[Measure(self._measure[place])]
            return scope, pattern, f"{who}{', which is new,' * new} {self._of_partners(place)}{others}", lead
        pairs = np.flatnonzero(self._pairs & ((self._first == node) | (self._second == node)))
        if len(pairs) and self._is_one_pair(pairs[0], own):
            first, second = self._first[pairs[0]], self._second[pairs[0]]
            fresh = [self._label(end) for end in (first, second) if self._is_new(end)]
            ends = f"{'between' if self._undirected else 'from'} {self._label(first)} "
            ends += f"{'and' if self._undirected else 'to'} {self._label(second)}"
            if fresh:
                return scope, "new_node", f"{fresh[0]} is new, with traffic {ends}{others}", lead
            pattern, verb = self._trend(pairs[0])
            return "pair" if scope == "node" else scope, pattern, f"Traffic {ends} {verb}{others}", lead
        if new:
            return scope, "new_node", f"{who} is new, and busy{others}", lead
        place = np.flatnonzero(
            (own & (self._measure <= Measure.RECEIVED)) | (self._pairs & np.isin(np.arange(len(own)), pairs))
        )
        if not len(place):
            return scope, "fan_out", f"{who} has more partners than usual{others}", lead
        sent = self._first[place[0]] == node and self._measure[place[0]] != Measure.RECEIVED
        pattern, verb = self._trend(place[0])
        way = "of" if self._undirected else "from" if sent else "to"
        return (
            scope,
            pattern,
            f"{'Some traffic' if self._pairs[place[0]] else 'Traffic'} {way} {who} {verb}{others}",
            lead,
        )

    def _of_total(self, total: Any) -> tuple[str, str]:
        if self._silent[self._measure == Measure.TOTAL].any():
            return "silent", "The whole stream has gone silent"
        ratio = total["observed"] / max(total["expected"], 1e-300)
        if ratio < 1:
            return (
                "drop",
                f"Traffic across the network has fallen by {'over 99%' if ratio < 0.01 else f'{1 - ratio:.0%}'}",
            )
        how = "" if total["expected"] < self._unit else f" {ratio:,.1f}-fold" if ratio >= 2 else f" by {ratio - 1:.0%}"
        return "surge", f"Traffic across the network has risen{how}"

    def _of_partners(self, place: int) -> str:
        member, bins = self._members[place], self.step.end - self.incident.onset.start
        if self._measure[place] == Measure.STRAYS:
            return "is contacting nodes that are new to it, and that nodes like it do not use"
        verb = "is contacted by" if self._measure[place] == Measure.SOURCES else "is contacting"
        counts = wording.against(round(member["observed"] / bins, 1), member["expected"] / bins, 1.0, "node")
        return f"{verb} far more nodes than usual ({counts}{', a bin' * (bins > 1)})"

    def _trend(self, place: int) -> tuple[str, str]:
        member = self._members[place]
        if member["sign"] < 0:
            return ("silent", "has stopped") if self._silent[place] else ("drop", "has fallen")
        if self._pairs[place]:
            row = self.step.forecaster.table.find(member["key"][None])[0]
            if self.step.forecaster.table.rows["run_stratum"][row] == NEW:
                return "new_pair", "is new"
        return "surge", "has surged"

    def _rerouted(self) -> str | None:
        """Word the largest move of traffic from one partner to another, if there is one."""
        pairs = np.flatnonzero(self._pairs)
        ends = [(self._first[pairs], self._second[pairs]), (self._second[pairs], self._first[pairs])]
        excess = self._excess[pairs]
        if self._undirected:
            ends, excess = [tuple(map(np.concatenate, zip(*ends, strict=True)))], np.tile(excess, 2)  # type: ignore[list-item]
        for node in self._ranked[0][:EARLIER_BINS] if (excess > 0).any() and (excess < 0).any() else ():
            for way, (own, other) in enumerate(ends):
                mine = own == node
                gained, lost = excess[mine].clip(0).sum(), -excess[mine].clip(max=0).sum()
                if min(gained, lost) > PART * max(gained, lost):
                    old, new = (self._label(other[mine][pick(excess[mine])]) for pick in (np.argmin, np.argmax))
                    if way:
                        return f"{self._label(node)} is now reached from {new} and less from {old}"
                    return f"{self._label(node)} has moved traffic from {old} to {new}"
        return None

    def _is_one_pair(self, pair: int, own: NDArray[np.bool_]) -> bool:
        """Whether one pair holds most of all that changed at a node."""
        node = self._first[own][:1]
        at_node = self._pairs & (np.isin(self._first, node) | np.isin(self._second, node)) if len(node) else self._pairs
        volumes = np.abs(self._excess[own & (self._measure <= Measure.RECEIVED)])
        return bool(abs(self._excess[pair]) >= (1 - PART) * max(np.abs(self._excess[at_node]).sum(), volumes.sum()))

    def _is_new(self, node: int) -> bool:
        return bool(self.step.forecaster.contacts.first_seen[node] >= self.incident.onset.earliest - 1)

    def _lead(self) -> Any:
        """Return the member that counts events and says most about the incident."""
        members = np.concatenate([self._members, self.incident.members[self.incident.members["sign"] == 0]])
        measure = parts_of(members["key"])[0]
        wanted = (
            measure == Measure.TOTAL if self.incident.is_network_wide else (measure > 0) & (measure <= Measure.RECEIVED)
        )
        return members[wanted.argmax()]

    def _share(self) -> float:
        """Return the events gained or lost, as a share of those expected in the whole network."""
        members = self.incident.members
        measure = parts_of(members["key"])[0]
        sums = np.bincount(measure, np.abs(members["observed"] - members["expected"]), len(Measure))
        moved = sums[Measure.TOTAL] if self.incident.is_network_wide else sums[Measure.PAIR : Measure.TARGETS].max()
        return float(moved / max(members["expected"][measure == Measure.TOTAL].sum(), self._unit))

    @cached_property
    def _ranked(self) -> tuple[Keys, Values]:
        return node_scores(self._members["key"], self._members["score"])

    @cached_property
    def _newest(self) -> Values:
        return node_counts(self.window[-1:] if self.step.window else [], len(self._role_of))

    @cached_property
    def _lately(self) -> Values:
        return node_counts(self.window[max(self._start - 2, 0) :][-EARLIER_BINS:], len(self._role_of))

    def _replicas(self, role: int) -> NDArray[np.intp]:
        """Return the members of a role that were there lately, the busiest first; or else the one it is named by."""
        members = np.flatnonzero((self._role_of == role) & (self._lately > 0))
        return members[np.argsort(-self._lately[members], kind="stable")] if len(members) else np.array([role])

    def _label(self, role: int) -> str:
        members = self._replicas(role)
        return printable(self.names(members[:1])[0]) + f" (with {counted(len(members) - 1, 'replica')})" * (
            len(members) > 1
        )

    def _others(self, subjects: list[int]) -> str:
        rest = [node for node in self._ranked[0].tolist() if node != subjects[0]]
        return wording.listed(
            self.names(np.array([self._replicas(role)[0] for role in subjects[1:3]])), len(rest) * (len(subjects) > 3)
        )

    def _nodes(self, scope: Scope) -> list[NodeScore]:
        """Rank the nodes by their own surprise. Each role is named once before any is named twice."""
        roles, scores = self._shared_surprise() if scope == "network" else self._ranked
        most = self.settings.top_nodes
        entries = [
            (turn > 0, -score, place, slot)
            for place, (role, score) in enumerate(zip(roles[:most].tolist(), scores.tolist(), strict=False))
            for turn, slot in enumerate(self._replicas(role).tolist())
        ]
        chosen = sorted(entries)[:most]
        names = self.names(np.array([entry[3] for entry in chosen], np.intp))
        return [NodeScore(node=name, score=round(-entry[1], 2)) for name, entry in zip(names, chosen, strict=True)]

    def _shared_surprise(self) -> tuple[Keys, Values]:
        """Rank the nodes that moved as the total did, in the newest step, against forecasts that left that out."""
        forecaster, forecast = self.step.forecaster, self.step.forecast
        measure = parts_of(forecaster.table.keys)[0]
        rows = np.flatnonzero((measure == Measure.SENT) | (measure == Measure.RECEIVED))
        observed, expected = forecast.observed[rows], forecast.bounds[rows, SLOW, CENTRE]
        sign = self._members["sign"][self._measure == Measure.TOTAL][0]
        scores = sign * noise.distances(forecaster.table.rows, rows, forecaster.peers.table, observed, expected)
        moved = (scores >= NOTABLE - 1) & (
            np.maximum(observed, expected) >= TOTAL_RATIO * np.minimum(observed, expected)
        )
        size = np.abs(np.sqrt(observed) - np.sqrt(expected)) * 2 / np.sqrt(self._unit)
        return node_scores(forecaster.table.keys[rows[moved]], size[moved])

    def _flows(self) -> list[Flow]:
        """Return the pairs that changed, after the whole traffic of the network or a node where they do not hold it."""
        members = self.incident.members[self.incident.members["whole"]]
        measure, first, second = parts_of(members["key"])
        excess, pairs = members["observed"] - members["expected"], measure == Measure.PAIR
        subjects, wanted = cover(self._members["key"], self._members["score"]), pairs & (members["sign"] != 0)
        for place in np.flatnonzero(np.isin(measure, (Measure.SENT, Measure.RECEIVED)) & np.isin(first, subjects)):
            ends = first if measure[place] == Measure.SENT else second
            own = np.sort(
                np.abs(excess[pairs & ((ends == first[place]) | (self._undirected & (second == first[place])))])
            )
            wanted[place] = own[-FLOWS_IN_SUMMARY:].sum() < (1 - PART) * abs(excess[place]) or not len(own)
        wanted |= (measure == Measure.TOTAL) & self.incident.is_network_wide
        size = np.abs(np.sqrt(members["observed"]) - np.sqrt(members["expected"]))
        order = np.flatnonzero(wanted)[np.lexsort((-size[wanted], measure[wanted] != Measure.TOTAL))]
        return list(filter(None, (self._flow(members[place]) for place in order[:MOST_FLOWS])))

    def _flow(self, member: Any) -> Flow | None:
        measure, first, second = (int(part) for part in parts_of(member["key"]))
        everyone = np.ones(len(self._role_of), bool)
        sources = self._role_of == first if measure in (Measure.PAIR, Measure.SENT) else everyone
        targets = self._role_of == second if measure in (Measure.PAIR, Measure.RECEIVED) else everyone
        earlier = EARLIER_BINS * (member["observed"] < member["expected"])
        old, new = self.window[max(self._start - earlier, 0) : self._start], self.window[self._start :]
        flow = count_flow(old, new, (sources, targets), member["expected"], self._undirected, self.names)
        if flow is None:  # a job that last ran before the window
            pair = self.step.forecaster.contacts.heaviest(sources, targets)
            pair = pair or ((first, second) if sources.sum() == targets.sum() == 1 else None)
            if pair:
                source, target = self.names(np.array(pair))
                flow = flow_of([source], [target], 0, member["expected"])
        if flow and self.window[0].index > self.incident.onset.start:
            return flow.model_copy(update={"observed": float(member["observed"])})
        return flow

    def _duration(self, bins: int) -> str:
        return wording.duration(bins, self.settings.bin_width, self.step.end)
