"""What an incident among series was: its scope, its pattern, and a headline."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Scope
from stream_lnet.stream.forecast.series import Measure
from stream_lnet.stream.incidents import wording
from stream_lnet.stream.incidents.clusters import PART, cover
from stream_lnet.stream.incidents.facts import Facts
from stream_lnet.stream.scores.families import NEW

FAN_PARTNERS = 2.0  # gained, for the story to be about partners and not about one pair
MOVERS = 8  # the nodes with the highest scores, among which a move of traffic is looked for

_PARTNERS = {Measure.TARGETS: "fan_out", Measure.SOURCES: "fan_in", Measure.STRAYS: "strayed"}


def diagnose(facts: Facts) -> tuple[Scope, str, str, Any]:
    """Return the scope, the pattern, a headline, and the series whose count is the incident's size."""
    lead = facts.lead()
    if facts.incident.is_network_wide:
        return "network", *_of_total(facts, lead), lead
    subjects = cover(facts.members["key"], facts.members["score"])
    node = subjects[0]
    own = (facts.first == node) & ~facts.pairs
    who = facts.label(node)
    scope: Scope = "node" if len(subjects) == 1 else "group"
    others = f", and {_others(facts, subjects)} changed too" if len(subjects) > 1 else ""
    if moved := _rerouted(facts):
        return scope, "rerouted", moved, lead
    if facts.incident.missed_routine and facts.silent[0]:
        return scope, "missed_routine", f"Routine traffic of {who} did not come at its usual time{others}", lead
    if facts.silent[own].any() and not facts.newest[facts.role_of == node].any():
        return scope, "silent", f"{who} has gone silent{others}", lead
    new = facts.is_new(node)
    gained = facts.excess / np.where(facts.measure == Measure.STRAYS, 1, facts.step.end - facts.incident.onset.start)
    at_node = (facts.first == node) | (facts.second == node)
    counts = np.flatnonzero(at_node & (facts.measure <= Measure.RECEIVED))
    partners = np.flatnonzero(own & (facts.measure >= Measure.TARGETS) & ((gained >= FAN_PARTNERS) | (not len(counts))))
    if len(partners):
        place = int(partners[np.argmin(facts.measure[partners] == Measure.STRAYS)])
        pattern = _PARTNERS[Measure(facts.measure[place])]
        return scope, pattern, f"{who}{', which is new,' * new} {_of_partners(facts, place)}{others}", lead
    pairs = np.flatnonzero(facts.pairs & at_node)
    if len(pairs) and _is_one_pair(facts, pairs[0], own):
        first, second = facts.first[pairs[0]], facts.second[pairs[0]]
        fresh = [facts.label(end) for end in (first, second) if facts.is_new(end)]
        ends = f"{'between' if facts.undirected else 'from'} {facts.label(first)} "
        ends += f"{'and' if facts.undirected else 'to'} {facts.label(second)}"
        if fresh:
            return scope, "new_node", f"{fresh[0]} is new, with traffic {ends}{others}", lead
        pattern, verb = _trend(facts, pairs[0])
        return "pair" if scope == "node" else scope, pattern, f"Traffic {ends} {verb}{others}", lead
    if new:
        return scope, "new_node", f"{who} is new, and busy{others}", lead
    place = int(counts[0])
    sent = facts.first[place] == node and facts.measure[place] != Measure.RECEIVED
    pattern, verb = _trend(facts, place)
    what, way = (
        "Some traffic" if facts.pairs[place] else "Traffic",
        "of" if facts.undirected else "from" if sent else "to",
    )
    return scope, pattern, f"{what} {way} {who} {verb}{others}", lead


def _of_total(facts: Facts, total: Any) -> tuple[str, str]:
    if facts.silent[facts.measure == Measure.TOTAL].any():
        return "silent", "The whole stream has gone silent"
    ratio = total["observed"] / max(total["expected"], 1e-300)
    if ratio < 1:
        return "drop", f"Traffic across the network has fallen by {'over 99%' if ratio < 0.01 else f'{1 - ratio:.0%}'}"
    how = "" if total["expected"] < facts.unit else f" {ratio:,.1f}-fold" if ratio >= 2 else f" by {ratio - 1:.0%}"
    return "surge", f"Traffic across the network has risen{how}"


def _of_partners(facts: Facts, place: int) -> str:
    member, bins = facts.members[place], facts.step.end - facts.incident.onset.start
    if facts.measure[place] == Measure.STRAYS:
        return "is contacting nodes that are new to it, and that nodes like it do not use"
    verb = "is contacted by" if facts.measure[place] == Measure.SOURCES else "is contacting"
    counts = wording.against(round(member["observed"] / bins, 1), member["expected"] / bins, 1.0, "node")
    return f"{verb} far more nodes than usual ({counts}{', a bin' * (bins > 1)})"


def _trend(facts: Facts, place: int) -> tuple[str, str]:
    member = facts.members[place]
    if member["sign"] < 0:
        return ("silent", "has stopped") if facts.silent[place] else ("drop", "has fallen")
    if facts.pairs[place]:
        row = facts.step.forecaster.table.find(member["key"][None])[0]
        if facts.step.forecaster.table.rows["run_stratum"][row] == NEW:
            return "new_pair", "is new"
    return "surge", "has surged"


def _rerouted(facts: Facts) -> str | None:
    """Word the largest move of traffic from one partner to another, if there is one."""
    pairs = np.flatnonzero(facts.pairs)
    ends = [(facts.first[pairs], facts.second[pairs]), (facts.second[pairs], facts.first[pairs])]
    excess = facts.excess[pairs]
    if facts.undirected:
        ends, excess = [tuple(map(np.concatenate, zip(*ends, strict=True)))], np.tile(excess, 2)  # type: ignore[list-item]
    for node in facts.ranked[0][:MOVERS] if (excess > 0).any() and (excess < 0).any() else ():
        for way, (own, other) in enumerate(ends):
            mine = own == node
            gained, lost = excess[mine].clip(0).sum(), -excess[mine].clip(max=0).sum()
            if min(gained, lost) > PART * max(gained, lost):
                old, new = (facts.label(other[mine][pick(excess[mine])]) for pick in (np.argmin, np.argmax))
                if way:
                    return f"{facts.label(node)} is now reached from {new} and less from {old}"
                return f"{facts.label(node)} has moved traffic from {old} to {new}"
    return None


def _is_one_pair(facts: Facts, pair: int, own: NDArray[np.bool_]) -> bool:
    """Whether one pair holds most of all that changed at a node."""
    node = facts.first[own][:1]
    at_node = facts.pairs & (np.isin(facts.first, node) | np.isin(facts.second, node)) if len(node) else facts.pairs
    volumes = np.abs(facts.excess[own & (facts.measure <= Measure.RECEIVED)])
    return bool(abs(facts.excess[pair]) >= (1 - PART) * max(np.abs(facts.excess[at_node]).sum(), volumes.sum()))


def _others(facts: Facts, subjects: list[int]) -> str:
    rest = [node for node in facts.ranked[0].tolist() if node != subjects[0]]
    return wording.listed(
        facts.names(np.array([facts.replicas(role)[0] for role in subjects[1:3]])), len(rest) * (len(subjects) > 3)
    )
