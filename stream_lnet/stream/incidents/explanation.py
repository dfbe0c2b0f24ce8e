"""The fields of an alert about series, in plain counts against the forecast."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_lnet.messages.alerts import Flow, NodeScore, Scope
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.calibration import NOTABLE, OVERWHELMING
from stream_lnet.stream.fit.damping import WeightedBin
from stream_lnet.stream.forecast import noise
from stream_lnet.stream.forecast.series import MEASURE_SHIFT, SLOW, Keys, Measure, Values, parts_of
from stream_lnet.stream.forecast.smoothing import CENTRE
from stream_lnet.stream.incidents import wording
from stream_lnet.stream.incidents.clusters import PART, cover, node_scores
from stream_lnet.stream.incidents.diagnosis import diagnose
from stream_lnet.stream.incidents.facts import Facts
from stream_lnet.stream.incidents.flows import EARLIER_BINS, count_flow, flow_of
from stream_lnet.stream.scores.series import TOTAL_RATIO

MOST_FLOWS, FLOWS_IN_SUMMARY = 6, 3
MAX_SIZE = 1e6  # reported for a rise from nothing

_AMOUNTS = ("surge", "drop", "silent", "missed_routine")


def describe(facts: Facts) -> dict[str, Any]:
    """Return the fields of an alert that say what happened, and the ``subject`` of its id."""
    scope, pattern, headline, lead = diagnose(facts)
    flows = _flows(facts)
    span = facts.duration(facts.step.end - facts.incident.onset.start)
    counts = [
        f"{wording.route(flow, facts.undirected)}, {wording.against(flow.observed, flow.expected, facts.unit)}"
        for flow in flows[:FLOWS_IN_SUMMARY]
    ]
    if scope == "network":
        counts = [wording.against(lead["observed"], lead["expected"], facts.unit)]
    if pattern == "silent" and lead["observed"] and lead["silence"][0]:
        headline += f", with nothing for {facts.duration(int(lead['silence'][0]))}"
    observed, expected = float(lead["observed"]), float(lead["expected"])
    ratio, lately = (max(both) / max(min(both), 1e-6 * facts.unit) for both in ((observed, expected), lead["recent"]))
    if pattern in ("surge", "drop") and lately > 2 * ratio:
        counts.append(f"now about {wording.against(lead['recent'][0], lead['recent'][1], facts.unit)}, a bin")
    ratio = np.inf if pattern == "silent" else max(ratio, lately)
    share, kind = facts.share(), "volume" if pattern in _AMOUNTS or scope == "network" else "structure"
    overwhelming = facts.incident.evidence >= -OVERWHELMING * np.log10(facts.settings.false_alert_rate)
    moved = min(share / (2 if pattern == "rerouted" else 1), 1.0)  # an event that moves is lost once and gained once
    dead = pattern == "silent" and scope != "pair"
    return {
        "kind": kind,
        "scope": scope,
        "pattern": pattern,
        "size": round(min(observed / max(expected, 1e-300), MAX_SIZE) if kind == "volume" else moved, 6),
        "severity": wording.severity_of(ratio, 1.0 if dead else share, overwhelming),
        "nodes": _nodes(facts, scope),
        "flows": flows,
        "summary": f"{headline}. In the last {span}: {'; '.join(counts)}." if counts else f"{headline}.",
        "subject": [scope, str(lead["key"] >> MEASURE_SHIFT), *facts.names(facts.ranked[0][:1])] * (scope != "network"),
    }


def describe_end(facts: Facts, end: int, over: bool) -> dict[str, Any]:
    """Return the fields of its last message."""
    told, lead = facts.incident.told, facts.lead()
    assert told
    what = wording.headline_of(told.summary)
    observed, expected = (
        lead["until_calm"] if over and facts.incident.calm_from is not None else lead[["observed", "expected"]].item()
    )
    counts = wording.against(observed, expected, facts.unit)
    if lead["key"] != Measure.TOTAL and (flow := _flow(facts, lead)):
        counts = f"{wording.route(flow, facts.undirected)}, {counts}"
    span = facts.duration(end - facts.incident.onset.start)
    if not over:
        summary = f"Unchanged after {span}, and from now on taken as normal: {what}. In all: {counts}."
    elif facts.incident.missed_routine and not lead["observed"]:
        summary = f"Over, as its usual time has passed without a run: {what}. In {span}: {counts}."
    else:
        summary = f"Over after {span}: {what}. While it lasted: {counts}."
    return {"summary": summary, "flows": _flows(facts)}


def _nodes(facts: Facts, scope: Scope) -> list[NodeScore]:
    """Rank the nodes by their own surprise. Each role is named once before any is named twice."""
    roles, scores = _shared_surprise(facts) if scope == "network" else facts.ranked
    most = facts.settings.top_nodes
    entries = [
        (turn > 0, -score, place, slot)
        for place, (role, score) in enumerate(zip(roles[:most].tolist(), scores.tolist(), strict=False))
        for turn, slot in enumerate(facts.replicas(role).tolist())
    ]
    chosen = sorted(entries)[:most]
    names = facts.names(np.array([entry[3] for entry in chosen], np.intp))
    return [NodeScore(node=name, score=round(-entry[1], 2)) for name, entry in zip(names, chosen, strict=True)]


def _shared_surprise(facts: Facts) -> tuple[Keys, Values]:
    """Rank the nodes that moved as the total did, in the newest step, against forecasts that left that out."""
    forecaster, forecast = facts.step.forecaster, facts.step.forecast
    measure = parts_of(forecaster.table.keys)[0]
    rows = np.flatnonzero((measure == Measure.SENT) | (measure == Measure.RECEIVED))
    observed, expected = forecast.observed[rows], forecast.bounds[rows, SLOW, CENTRE]
    sign = facts.members["sign"][facts.measure == Measure.TOTAL][0]
    scores = sign * noise.distances(forecaster.table.rows, rows, forecaster.peers.table, observed, expected)
    moved = (scores >= NOTABLE - 1) & (np.maximum(observed, expected) >= TOTAL_RATIO * np.minimum(observed, expected))
    size = np.abs(np.sqrt(observed) - np.sqrt(expected)) * 2 / np.sqrt(facts.unit)
    return node_scores(forecaster.table.keys[rows[moved]], size[moved])


def _flows(facts: Facts) -> list[Flow]:
    """Return the pairs that changed, after the whole traffic of the network or a node where they do not hold it."""
    members = facts.incident.members[facts.incident.members["whole"]]
    measure, first, second = parts_of(members["key"])
    excess, pairs = members["observed"] - members["expected"], measure == Measure.PAIR
    subjects, wanted = cover(facts.members["key"], facts.members["score"]), pairs & (members["sign"] != 0)
    for place in np.flatnonzero(np.isin(measure, (Measure.SENT, Measure.RECEIVED)) & np.isin(first, subjects)):
        ends = first if measure[place] == Measure.SENT else second
        own = np.sort(np.abs(excess[pairs & ((ends == first[place]) | (facts.undirected & (second == first[place])))]))
        wanted[place] = own[-FLOWS_IN_SUMMARY:].sum() < (1 - PART) * abs(excess[place]) or not len(own)
    wanted |= (measure == Measure.TOTAL) & facts.incident.is_network_wide
    size = np.abs(np.sqrt(members["observed"]) - np.sqrt(members["expected"]))
    order = np.flatnonzero(wanted)[np.lexsort((-size[wanted], measure[wanted] != Measure.TOTAL))]
    return list(filter(None, (_flow(facts, members[place]) for place in order[:MOST_FLOWS])))


def _flow(facts: Facts, member: Any) -> Flow | None:
    measure, first, second = (int(part) for part in parts_of(member["key"]))
    everyone = np.ones(len(facts.role_of), bool)
    sources = facts.role_of == first if measure in (Measure.PAIR, Measure.SENT) else everyone
    targets = facts.role_of == second if measure in (Measure.PAIR, Measure.RECEIVED) else everyone
    earlier = EARLIER_BINS * (member["observed"] < member["expected"])
    old: Sequence[WeightedBin | Bin] = facts.window[max(facts.start - earlier, 0) : facts.start]
    new = facts.window[facts.start :]
    flow = count_flow(old, new, (sources, targets), member["expected"], facts.undirected, facts.names)
    if flow is None:  # a job that last ran before the window
        old = [facts.step.forecaster.contacts.remembered()]
        flow = count_flow(old, new, (sources, targets), member["expected"], facts.undirected, facts.names)
    if flow is None and sources.sum() == targets.sum() == 1:
        source, target = facts.names(np.array([first, second]))
        flow = flow_of([source], [target], 0, member["expected"])
    if flow and facts.window[0].index > facts.incident.onset.start:
        return flow.model_copy(update={"observed": float(member["observed"])})
    return flow
