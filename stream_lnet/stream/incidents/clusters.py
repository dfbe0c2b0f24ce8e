"""Series that changed in one step and share nodes, and how few nodes it takes to explain them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stream_lnet.stream.forecast.series import TOTAL_ROW, Keys, Measure, Rows, Values, parts_of
from stream_lnet.stream.forecast.turnover import STAY_BINS
from stream_lnet.stream.merging import Onset
from stream_lnet.stream.scores.base import Change, Step
from stream_lnet.stream.scores.families import RUNS
from stream_lnet.stream.scores.series import SeriesScale

SLACK_BINS = 1  # by which two onsets may differ and still be one moment
COINCIDENCE = 3  # unrelated faults do not begin in one bin this many at a time
FEW_NODES = 4  # the most that a local fault is about
PART = 0.2  # of a node's excess, that makes one of its pairs part of the story
MOST = 0.5  # of the total's excess, with which a local change explains it
STARK = 10.0  # a node whose events change this many times has not merely followed a wider change


@dataclass(frozen=True)
class Cluster:
    onset: Onset
    evidence: float
    family: int
    rows: Rows
    core: NDArray[np.bool_]  # which are significant by themselves

    @property
    def is_network_wide(self) -> bool:
        return bool(self.core[self.rows == TOTAL_ROW].any())

    def supported_by(self, other: "Cluster") -> "Cluster":
        rows, cores = np.append(self.rows, other.rows), np.append(self.core, np.zeros_like(other.core))
        return replace(self, evidence=max(self.evidence, other.evidence), rows=rows, core=cores)


def together(one: Onset, other: Onset) -> bool:
    """Return whether two changes may have begun at one moment."""
    return one.earliest <= other.latest + SLACK_BINS and other.earliest <= one.latest + SLACK_BINS


def is_other_half(step: Step, cluster: Cluster, members: NDArray[np.void]) -> bool:
    """Return whether a cluster's pairs slowly lose what an incident's gain from the same senders, or the reverse.

    A slow move of traffic shows at one of its two ends long before the other.
    """
    if cluster.family < RUNS:
        return False
    measure, sender, _ = parts_of(step.forecaster.table.keys[cluster.rows])
    kind, mover, _ = parts_of(members["key"])
    senders = np.intersect1d(sender[measure == Measure.PAIR], mover[kind == Measure.PAIR])
    rows = cluster.rows[(measure == Measure.PAIR) & np.isin(sender, senders)]
    new = (step.forecast.observed - step.forecast.expected)[rows].sum()
    excess = members["recent"][(kind == Measure.PAIR) & np.isin(mover, senders)] @ [1, -1]
    return bool(abs(excess[excess * new < 0].sum()) > MOST * abs(new))


def find_clusters(
    step: Step, scale: SeriesScale, changes: Sequence[Change], notable: NDArray[np.bool_]
) -> list[Cluster]:
    """Group the significant nodes and pairs with the ``notable`` rows that touch them. The strongest come first."""
    changes = [change for change in changes if scale.row_of(change.test) != TOTAL_ROW]
    if not changes:
        return []
    measure, first, second = parts_of(step.forecaster.table.keys)
    core, excess = np.zeros(len(measure), bool), step.forecast.observed - step.forecast.expected
    core[[scale.row_of(change.test) for change in changes]] = True
    touched = np.union1d(first[core], second[core])
    wanted = core | (notable & (np.isin(first, touched) | np.isin(second, touched)))
    for side, ends in ((Measure.SENT, first), (Measure.RECEIVED, second)):
        nodes = np.flatnonzero(core & (measure == side))
        gained = np.bincount(first[nodes], excess[nodes], first.max() + second.max() + 2)[ends]
        wanted |= (
            (measure == Measure.PAIR) & (scale.best(scale.scores.material) > 0) & (excess * gained > PART * gained**2)
        )
    rows = np.flatnonzero(wanted)
    nodes, ends = np.unique([first[rows], second[rows]], return_inverse=True)
    links = coo_array((np.ones(len(rows)), tuple(ends.reshape(2, -1))), shape=(len(nodes), len(nodes)))
    label = np.full(len(measure), -1)
    label[rows] = connected_components(links, directed=False)[1][ends.reshape(2, -1)[0]]
    clusters: dict[int, Cluster] = {}
    for change in changes:
        if (number := label[scale.row_of(change.test)]) not in clusters:
            members = rows[label[rows] == number]
            clusters[number] = Cluster(change.onset, change.evidence, change.family, members, core[members])
    found = list(clusters.values())
    for leader in found:
        if len(crowd := [each for each in found if together(each.onset, leader.onset)]) >= COINCIDENCE:
            rows, core = (np.concatenate([getattr(each, name) for each in crowd]) for name in ("rows", "core"))
            rest = [each for each in found if not together(each.onset, leader.onset)]
            return [replace(crowd[0], rows=rows, core=core), *rest]
    return found


def without_turnover(step: Step, scale: SeriesScale, changes: Sequence[Change]) -> list[Change]:
    """Leave out the series of nodes that came or went as many do in this stream. They start from where they are."""
    forecaster, rows = step.forecaster, np.array([scale.row_of(change.test) for change in changes], np.intp)
    turnover, routine = forecaster.turnover, np.zeros(len(rows), bool)
    earliest = np.array([change.onset.earliest for change in changes])
    for nodes in parts_of(forecaster.table.keys[rows])[1:] if len(rows) else ():
        came = (scale.sign[rows] > 0) & (forecaster.contacts.first_seen[nodes] >= earliest - STAY_BINS)
        went = (scale.sign[rows] < 0) & turnover.absent(nodes) & ~forecaster.roles.pooled[nodes]
        routine |= (nodes >= 0) & (came & turnover.is_routine(nodes, True) | went & turnover.is_routine(nodes, False))
    forecaster.relearn(rows[routine], former=True)
    return [change for change, left_out in zip(changes, routine, strict=True) if not left_out]


def with_total(step: Step, scale: SeriesScale, change: Change, clusters: list[Cluster]) -> list[Cluster]:
    """Leave a change of the total to the local one that explains it, or else let it take in those that follow it."""
    forecast, table = step.forecast, step.forecaster.table
    total = Cluster(change.onset, change.evidence, change.family, np.array([TOTAL_ROW]), np.ones(1, bool))
    left = forecast.observed[TOTAL_ROW] - forecast.expected[TOTAL_ROW]
    parts = [forecast.explained, *(forecast.excess_of(table.keys[each.rows], each.rows) for each in clusters)]
    explained = any(part * left >= MOST * left**2 > 0 for part in parts)
    if explained or len(rows := _behind_total(step, scale)):
        table.rows["run_length"][TOTAL_ROW] = 0
        if explained:
            return clusters
        return [replace(total, rows=rows, core=parts_of(table.keys[rows])[0] <= Measure.RECEIVED), *clusters]
    apart = []
    for cluster in clusters:
        contrary = len(stark_nodes(step, cluster.rows[scale.sign[cluster.rows] != scale.sign[TOTAL_ROW]]))
        if together(cluster.onset, total.onset) and not contrary:
            total = total.supported_by(cluster)
        else:
            apart.append(cluster)
    return [total, *apart]


def _behind_total(step: Step, scale: SeriesScale) -> Rows:
    """Return the series of the one node that holds most of what the total gained or lost, if there is one."""
    excess = step.forecast.observed - step.forecast.expected
    measure, first, second = parts_of(step.forecaster.table.keys)
    moved = (scale.best(scale.scores.material) > 0) & (scale.sign == scale.sign[TOTAL_ROW]) & (measure > Measure.TOTAL)
    share = np.where(moved & (measure <= Measure.RECEIVED), excess / (excess[TOTAL_ROW] or np.inf), 0)
    nodes = np.flatnonzero((share >= MOST) & (measure > Measure.PAIR))
    if not len(nodes):
        return nodes
    node = first[nodes[share[nodes].argmax()]]
    return np.flatnonzero(moved & ((first == node) | (second == node)) & ((measure > Measure.PAIR) | (share >= PART)))


def stark_nodes(step: Step, rows: Rows) -> Keys:
    """Return the nodes among these series that fell silent or were flooded, if they are few."""
    measure, node, _ = parts_of(step.forecaster.table.keys[rows])
    observed, expected = step.forecast.observed[rows], step.forecast.expected[rows]
    stark = np.maximum(observed, expected) > STARK * (np.minimum(observed, expected) + step.forecaster.peers.unit)
    nodes = np.unique(node[stark & ((measure == Measure.SENT) | (measure == Measure.RECEIVED))])
    return nodes if len(nodes) <= FEW_NODES else nodes[:0]


def node_scores(keys: Keys, scores: Values) -> tuple[Keys, Values]:
    """Return the nodes of some series and the root of their summed squared scores, the highest first."""
    measure, first, second = parts_of(keys)
    pairs = measure == Measure.PAIR
    nodes, ends = np.unique(np.append(first, second[pairs]), return_inverse=True)
    sums = np.sqrt(np.bincount(ends, np.append(scores, scores[pairs]) ** 2, len(nodes)))
    order = np.argsort(-sums, kind="stable")
    order = order[nodes[order] >= 0]
    return nodes[order], sums[order]


def cover(keys: Keys, scores: Values) -> list[int]:
    """Return a greedy set of nodes that touch all these series; one more than ``FEW_NODES`` if it takes more.

    A node's own series counts as explained by a pair of it that is among them.
    """
    measure, first, second = parts_of(keys)
    pairs, chosen = measure == Measure.PAIR, list[int]()
    left = (measure > Measure.TOTAL) & (pairs | ~np.isin(first, [first[pairs], second[pairs]]))
    while left.any() and len(chosen) <= FEW_NODES:
        candidates = np.isin(first, [first[left], second[left]]) & ~pairs
        chosen.append(int(node_scores(keys[left | candidates], scores[left | candidates])[0][0]))
        left &= (first != chosen[-1]) & (second != chosen[-1])
    return chosen
