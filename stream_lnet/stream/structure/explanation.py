"""Who changed, by how much, and which flows rose and fell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stream_lnet.messages.alerts import Flow, NodeScore
from stream_lnet.stream.settings import EngineSettings, NetworkKind
from stream_lnet.stream.structure.activity import node_activity, role_activity
from stream_lnet.stream.structure.contrast import Contrast, contrast
from stream_lnet.stream.structure.damping import Layer
from stream_lnet.stream.structure.views import Residual, all_views, group_view, member_view

Names = Callable[[NDArray], list[str]]

FLOWS_EACH_WAY = 3
NAMED_MEMBERS = 3  # of a group in a flow, and of the changed nodes in the summary
CLEAR_FLOW = 3.0  # standard errors
RING_SEEDS, RING_ROUNDS = 4, 3  # few enough to lie within a small ring; it has seldom more to gain after that
STANDS_OUT = 0.35  # share of the top score that a node needs to count among those that changed


@dataclass(frozen=True)
class Explanation:
    size: float
    nodes: list[NodeScore]
    flows: list[Flow]


def explain(
    new: Sequence[Layer],
    old: Sequence[Layer],
    groups: NDArray[np.int32],
    noise: float,
    settings: EngineSettings,
    names: Names,
) -> Explanation:
    """Compare the bins since a change with those before it, whose nodes fell into `groups`."""
    views = all_views(groups, settings.kind)
    contrasts = [contrast(view, new, old, noise) for view in views]
    scores = _node_scores([found for view, found in zip(views, contrasts, strict=True) if view.by_node])
    scores = np.maximum(scores, _ring_scores(scores, new, old, noise, settings.kind))
    active = np.flatnonzero(node_activity(new, len(groups)))
    top = active[np.argsort(-scores[active], kind="stable")[: settings.top_nodes]]
    nodes = [NodeScore(node=name, score=round(score, 2)) for name, score in zip(names(top), scores[top], strict=True)]
    changed = np.flatnonzero(scores > max(STANDS_OUT * scores.max(), np.sqrt(2 * np.log(len(scores)))))
    size = float(np.clip(max(found.displaced for found in contrasts), 0, 1))
    return Explanation(round(size, 4), nodes, _flows(new, old, groups, changed, settings.kind, names))


def _node_scores(contrasts: Sequence[Contrast]) -> NDArray[np.float64]:
    """Standard scores over the views, each with a say as large as the change shows in it."""
    say = np.array([max(found.strength, 0.1) for found in contrasts]) ** 2
    return sum(weight * found.suspicion for weight, found in zip(say, contrasts, strict=True)) / np.linalg.norm(say)


def _ring_scores(
    scores: NDArray[np.float64], new: Sequence[Layer], old: Sequence[Layer], noise: float, kind: NetworkKind
) -> NDArray[np.float64]:
    """Standard scores of each node's new traffic with a ring, which is grown from the nodes that score highest.

    Nodes that turn to each other are hard to see among all their partners, and plain once a few of them are known.
    Without a ring every score is minus infinity.
    """
    ring, bar = np.argsort(-scores, kind="stable")[:RING_SEEDS], np.sqrt(2 * np.log(len(scores)))
    for _ in range(RING_ROUNDS):
        inside = np.isin(np.arange(len(scores)), ring)
        view = member_view(inside.astype(np.int32), kind)
        (seen_out, seen), (past_out, past) = (view.table(layers).sum(0, np.float64).T for layers in (new, old))
        usual = past.sum() / (past + past_out).sum()
        expected = (seen + seen_out) * (past + 1) / (past + past_out + 1 / max(usual, 1e-9))
        expected *= (seen[~inside].sum() + 1) / (expected[~inside].sum() + 1)  # the ring may simply be busier
        deviance = 2 * (special.xlogy(seen, seen / np.maximum(expected, 1e-9)) - seen + expected)
        standard = np.sign(seen - expected) * np.sqrt(np.maximum(deviance, 0) / noise)
        ring = np.flatnonzero(standard > bar)
        if np.count_nonzero(inside[ring]) < 2:
            return np.full(len(scores), -np.inf)
        if np.array_equal(standard > bar, inside):
            break
    return standard


def _flows(
    new: Sequence[Layer],
    old: Sequence[Layer],
    groups: NDArray[np.int32],
    changed: NDArray,
    kind: NetworkKind,
    names: Names,
) -> list[Flow]:
    """Flows between the old groups, with the changed nodes set apart in the way that shows the change best."""
    spare = int(groups.max()) + 1
    members = member_view(groups, kind)
    residual = Residual.of(members.table(new), members.table(old))
    destination = (residual.observed - residual.expected).sum(0).argmax(1)
    kept = np.where(groups < 0, spare, groups)
    apart = np.zeros(len(groups), np.int64)
    apart[changed] = 1 + destination[changed]
    groupings = [kept, np.where(apart, spare + 1, kept), np.where(apart, spare + apart, kept)]
    # The events are counted once, by classes of nodes that stay together in every grouping.
    _, firsts, classes = np.unique(apart * (spare + 1) + kept, return_index=True, return_inverse=True)
    view = group_view(classes.astype(np.int32), kind)
    new, old = ([layer.undamped() for layer in layers] for layers in (new, old))
    counts = np.array([view.table(layers)[0] for layers in (new, old)], np.float64)
    tables = [_flow_table(grouping[firsts], counts, kind) for grouping in groupings]
    best = int(np.argmax([(np.maximum(table[2] ** 2 - CLEAR_FLOW**2, 0)).sum() for table in tables]))
    grouping, (observed, expected, standard) = groupings[best], tables[best]
    order = np.argsort(-np.abs(standard), axis=None, kind="stable")
    rising, falling = (order[sign * standard.flat[order] > CLEAR_FLOW][:FLOWS_EACH_WAY] for sign in (1, -1))
    activity = role_activity([*old, *new], len(groups), kind == "undirected")
    flows = []
    for cell in order[np.isin(order, [*rising, *falling])]:
        ends = np.unravel_index(cell, standard.shape)
        sources, targets = (_members(grouping == end, busy) for end, busy in zip(ends, activity, strict=True))
        flows.append(
            Flow(
                sources=names(sources[:NAMED_MEMBERS]),
                targets=names(targets[:NAMED_MEMBERS]),
                source_count=len(sources),
                target_count=len(targets),
                observed=round(float(observed[ends]), 1),
                expected=round(float(expected[ends]), 1),
            )
        )
    return flows


def _flow_table(group_of: NDArray, counts: NDArray, kind: NetworkKind) -> tuple[NDArray, NDArray, NDArray]:
    """Observed events, expected events, and the standard score of their difference, group by group.

    `counts` is (2, classes, classes): the new events and the old ones.
    """
    belongs = np.eye(group_of.max() + 1)[group_of]
    observed, baseline = belongs.T @ counts @ belongs
    if kind == "undirected":  # each event stands in the table twice
        observed, baseline = (np.triu(table) - np.diag(table.diagonal()) / 2 for table in (observed, baseline))
    expected = baseline * observed.sum() / max(baseline.sum(), 1e-9)
    return observed, expected, 2 * (np.sqrt(observed + 0.375) - np.sqrt(expected + 0.375))


def _members(belongs: NDArray[np.bool_], activity: NDArray[np.float64]) -> NDArray[np.intp]:
    members = np.flatnonzero(belongs & (activity > 0))
    return members[np.argsort(-activity[members], kind="stable")]


def summarise(explanation: Explanation, returns_to: int | None, kind: NetworkKind) -> str:
    """One sentence: how much moved, who most, and the clearest flow."""
    share = f"about {explanation.size:.0%}" if explanation.size >= 0.01 else "under 1%"
    opening = "The pattern of contacts changed" if returns_to is None else f"The network is back in regime {returns_to}"
    sentence = f"{opening}: {share} of events moved to other partners"
    if explanation.nodes:
        sentence += f", led by {_listed([entry.node for entry in explanation.nodes[:NAMED_MEMBERS]])}"
    if explanation.flows:
        flow = explanation.flows[0]
        sources, targets = _group(flow.sources, flow.source_count), _group(flow.targets, flow.target_count)
        if sources == targets:
            route = f"within {sources}"
        else:
            route = f"between {sources} and {targets}" if kind == "undirected" else f"from {sources} to {targets}"
        trend = "rose" if flow.observed > flow.expected else "fell"
        sentence += f"; traffic {route} {trend} to {flow.observed:,.0f} events against {flow.expected:,.0f} expected"
    return sentence + "."


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _group(members: Sequence[str], count: int) -> str:
    return members[0] if count == 1 else f"{members[0]}'s group of {count:,}"
