"""Roles: replicas that have the same partners and share one load, and so are forecast as one node.

Every node starts as a role of its own. Nodes are pooled only when one of them comes or goes and the load of the whole
stays as forecast, which is what tells replicas from nodes that merely look alike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin, grown
from stream_lnet.stream.forecast.series import Values
from stream_lnet.stream.ingest.pairs import sum_by_pair
from stream_lnet.stream.ingest.window import node_counts

TENURE = 8  # bins in a row for which a node was there, before its going or its likeness counts
PROBATION = 3  # bins in which a newcomer may still join a role; its first is often partial
FEWEST_EVENTS = 4.0  # in a bin, for a node's partners to tell anything
MOST_MOVERS = 16  # looked at in a bin: the busiest
ALIKE = 0.85  # the Bhattacharyya coefficient of two nodes' partners
LOAD_RATIO = 4.0  # by which a node's load may differ from a replica's, in a bin in which it came or went
IMBALANCE = 0.1  # of the loads of two replicas over several bins, beyond chance
MOST_VARIANCE = 0.2  # of the log of a load, beyond which it cannot show whether it is shared
ROUTINE = 2.5  # earlier replacements that make the next one no news
CHURN_BINS = 4096.0  # over which those are remembered
PRIOR_NATS = (-3.0, 4.5)  # the log odds that a node is a replica, before and once replacements are routine

Slots = NDArray[np.intp]
Load = Callable[
    [Slots], tuple[float, float]
]  # the events that roles are forecast to have, and the variance of their log


@dataclass
class Roles:
    """A role is named by the slot of one of its members, past or present."""

    role_of: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))
    streak: NDArray[np.int32] = field(default_factory=lambda: np.zeros(0, np.int32))  # bins in a row with events
    pooled: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, bool))  # by role: whether it has had several
    churn: float = 0.0

    def grow(self, slots: int) -> None:
        if more := slots - len(self.role_of):
            self.role_of = np.append(self.role_of, np.arange(slots - more, slots, dtype=np.int32))
            self.streak, self.pooled = grown(self.streak, more), grown(self.pooled, more)

    def forget(self, slots: NDArray[np.integer]) -> None:
        """Free evicted slots. A role that is named by one of them is dissolved."""
        freed = np.union1d(slots, np.flatnonzero(np.isin(self.role_of, slots)))
        self.role_of[freed], self.pooled[freed], self.streak[slots] = freed, False, 0

    def of_bin(self, bin: Bin, undirected: bool) -> Bin:
        """Return a bin summed by pair of roles."""
        if not np.count_nonzero(self.pooled):
            return bin
        source, target = self.role_of[bin.source], self.role_of[bin.target]
        if undirected:
            source, target = np.minimum(source, target), np.maximum(source, target)
        source, target, count = sum_by_pair(source, target, bin.count.astype(np.float64), len(self.role_of))
        return Bin(bin.index, source, target, count.astype(np.float32))

    def review(
        self, window: Sequence[Bin], first_seen: NDArray[np.int64], unit: float, load: Load, undirected: bool
    ) -> bool:
        """Take the newest bin. Return whether nodes that came or went in it were pooled."""
        slots = len(self.role_of)
        now, before, streak = node_counts(window[-1:], slots), node_counts(window[-2:-1], slots), self.streak
        present = now > 0
        self.streak = (streak + 1) * present
        self.churn *= 1 - 1 / CHURN_BINS
        if len(window) <= TENURE:
            return False
        came, went = present & (first_seen >= window[-PROBATION].index), ~present & (streak >= TENURE)
        movers = (came | went).nonzero()[0]
        if len(movers):
            large = np.where(present[movers], now[movers], before[movers]) >= FEWEST_EVENTS * unit
            movers = movers[large & ~self.pooled[self.role_of[movers]]]
        if not len(movers):
            return False
        single, size = ~self.pooled[self.role_of], np.where(present, now, before)
        came, went, settled = came & single, went & single, (streak >= TENURE) | (~single & (size > 0))
        if not settled.any():
            return False
        movers = movers[np.lexsort((-size[movers], went[movers]))][:MOST_MOVERS]
        scene = _Scene(window, movers, self.role_of.copy(), now, size, came, went, unit, undirected)
        replaced = False
        for mover in movers.tolist():
            if not self.pooled[self.role_of[mover]]:
                replaced |= self._place(mover, scene, settled, load) and first_seen[mover] == window[-1].index
        self.churn += bool(replaced)
        return not np.array_equal(scene.role_of, self.role_of)

    def _place(self, mover: int, scene: "_Scene", settled: NDArray[np.bool_], load: Load) -> bool:
        """Pool a node with its replicas if that is likely. Return whether it has any that could be."""
        alike = scene.affinity(mover) >= ALIKE
        if np.count_nonzero(alike) <= alike[mover]:
            return False
        gap = np.abs(np.log(np.maximum(scene.size, 1e-300) / scene.size[mover]))
        alike &= gap <= np.log(LOAD_RATIO)
        arrivals = np.flatnonzero(alike & scene.came & ~self.pooled[self.role_of] & (gap <= np.log(LOAD_RATIO) / 2))
        peers = np.flatnonzero(alike & settled)
        options = []
        for peer in [mover] if scene.went[mover] else peers[np.argsort(gap[peers], kind="stable")][:TENURE].tolist():
            members = self._replicas(peer, peers, scene)
            staying = members[scene.now[members] > 0]
            joining = np.setdiff1d(arrivals, members) if scene.came[mover] else arrivals[:0]
            if not (observed := scene.now[staying].sum() + scene.now[joining].sum()):
                continue
            expected, variance = load(np.unique(scene.role_of[members]))
            if not expected or variance > MOST_VARIANCE:
                continue
            apart = expected + scene.now[joining].sum() if scene.came[mover] else expected - scene.size[mover]
            misfit, rival = (np.log(observed / max(mean, scene.unit)) ** 2 / variance for mean in (expected, apart))
            uneven = scene.unevenness(scene.size[mover], scene.now[staying].mean()) if len(staying) else 0.0
            options.append((misfit + uneven, misfit, rival, uneven, members, staying, joining))
        if not options:
            return False
        _, misfit, rival, uneven, members, staying, joining = min(options, key=lambda option: option[0])
        pooled = bool(self.pooled[self.role_of[members]].any())
        plain = pooled and len(staying) > 1 and uneven <= LOAD_RATIO  # one more of what are known to be replicas
        if misfit > LOAD_RATIO**2 and not plain:
            return False
        routine = self.churn >= ROUTINE or pooled
        swapped = len(joining) and (scene.size[members] > scene.now[members]).any()
        if (routine or (len(members) > 1 and len(staying))) and (
            plain or swapped or (rival - misfit) / 2 + PRIOR_NATS[routine] > 0
        ):
            roles = np.unique(self.role_of[[*members, *joining]])
            named = roles[np.argmax(self.pooled[roles] * 2 + settled[roles])]
            self.role_of[np.isin(self.role_of, roles)] = named
            self.pooled[roles], self.pooled[named] = False, True
        return True

    def _replicas(self, peer: int, peers: Slots, scene: "_Scene") -> Slots:
        """Return the members of a node's role; or if it is alone, itself and those of ``peers`` with the same load."""
        if self.pooled[role := self.role_of[peer]]:
            return np.flatnonzero(self.role_of == role)
        past = scene.past()
        twins = peers[~self.pooled[self.role_of[peers]] & (scene.unevenness(past[peers], past[peer]) <= LOAD_RATIO)]
        return np.union1d(twins, [peer])


@dataclass
class _Scene:
    """The newest bin, as it bears on the nodes that came or went in it. Arrays are by slot."""

    window: Sequence[Bin]
    movers: Slots  # those that are looked at
    role_of: NDArray[np.int32]  # before any pooling in this bin
    now: Values
    size: Values  # events in this bin, or in the one before for a node that has none
    came: NDArray[np.bool_]
    went: NDArray[np.bool_]
    unit: float
    undirected: bool

    def __post_init__(self) -> None:
        parts, moving = [], self.came | self.went
        for bin, wanted in ((self.window[-1], self.now > 0), (self.window[-2], self.now == 0)):
            for way, (own, other) in enumerate(((bin.source, bin.target), (bin.target, bin.source))):
                kept = wanted[own] & ~moving[other]
                parts.append((own[kept], 2 * self.role_of[other[kept]] + way * (not self.undirected), bin.count[kept]))
        own, partner, count = map(np.concatenate, zip(*parts, strict=True))
        totals, shared = np.bincount(own, count, 1), np.isin(partner, partner[np.isin(own, self.movers)])
        self._own, self._partner, count = sum_by_pair(
            own[shared], partner[shared].astype(np.int32), count[shared].astype(float), 2 * len(self.now)
        )
        self._roots = np.sqrt(count / totals[self._own])
        self._past: Values | None = None

    def affinity(self, node: int) -> Values:
        """Return how alike each node's partners are to this mover's, from 0 to 1."""
        roots, mine = np.zeros(2 * len(self.now)), self._own == node
        roots[self._partner[mine]] = self._roots[mine]
        return np.bincount(self._own, self._roots * roots[self._partner], len(self.now)).astype(np.float64)

    def past(self) -> Values:
        """Return each node's events in the bins before the newest."""
        if self._past is None:
            self._past = node_counts(self.window[-1 - TENURE : -1], len(self.now))
        return self._past

    def unevenness(self, one: Values, other: float) -> Values:
        """Return the squared standard score of the ratio of two loads, if they are those of replicas."""
        one, other = one + self.unit, other + self.unit
        return np.log(one / other) ** 2 / (IMBALANCE**2 + self.unit / one + self.unit / other)
