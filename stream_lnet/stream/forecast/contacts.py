"""Who has talked to whom, light pairs too, and the share of the next events that each pair should get.

The share is a mixture: the pair's own past at four lengths of memory, that of its reverse, the old partners of an end
that is active now, and for a first contact, the target's popularity times the fit's affinity. Each closed bin moves the
weights by one step of online EM.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.forecast.series import Values
from stream_lnet.stream.ingest.pairs import NamedPairs, sum_by_pair
from stream_lnet.stream.settings import NetworkKind

MEMORY_BINS = np.array([1.5, 12.0, 96.0, 768.0])
RATE_MEMORY = 2  # the one that gives a rate to a series that has no row
MAX_PAIRS = 65_536  # 1.5 MB; past it the lightest are forgotten
EM_BINS = 32.0
EM_PAIRS = 2000  # of a bin: enough for weights within a few percent
LEAST_WEIGHT = 1e-3  # so that a component can come back
NEVER = np.iinfo(np.int64).max

_DECAYS = np.exp(-1 / MEMORY_BINS)
_SCALES = len(MEMORY_BINS)
_START = np.array([*[1.0] * _SCALES, *[0.01] * (3 * _SCALES + 4), 0.01])  # in the order of `components`

Slots = NDArray[np.integer]


@dataclass
class Tally:
    """Events that are in no closed bin yet, by name."""

    pairs: Counter[tuple[str, str]] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    received: Counter[str] = field(default_factory=Counter)
    total: float = 0.0

    def add(self, source: str, target: str, count: Any) -> None:
        self.pairs[source, target] += count
        self.sent[source] += count
        self.received[target] += count
        self.total += count

    @classmethod
    def of_pairs(cls, pieces: Iterable[NamedPairs]) -> Self:
        tally = cls()
        for piece in pieces:
            names = piece.names.to_list()
            sums = sum_by_pair(piece.source, piece.target, piece.count, len(names))
            for source, target, count in zip(*(column.tolist() for column in sums), strict=True):
                tally.add(names[source], names[target], count)
        return tally

    def of(self, source: str, target: str, kind: NetworkKind) -> Values:
        """Return a pair's events in the order of `Contacts.counts`."""
        back = [self.pairs[target, source] * (source != target), self.received[source], self.sent[target]]
        back = [0, 0, 0] if kind == "bipartite" else back  # a name on the other side is another node
        return np.array(
            [self.pairs[source, target], back[0], self.sent[source], self.received[target], *back[1:], self.total]
        )


@dataclass
class Contacts:
    """Exponentially decayed counts by slot. The last axis is the length of memory."""

    keys: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))  # of pairs, sorted
    pairs: NDArray[np.float32] = field(default_factory=lambda: np.zeros((0, _SCALES), np.float32))
    nodes: NDArray[np.float32] = field(default_factory=lambda: np.zeros((2, 0, _SCALES), np.float32))  # sent, received
    totals: Values = field(default_factory=lambda: np.zeros((2, _SCALES)))  # events, and bins
    first_seen: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))  # a bin's index, or NEVER
    weights: Values = field(default_factory=lambda: _START / _START.sum())
    eagerness: float = 1.0  # its mean over the nodes
    bins: int = 0

    def meet(self, bin: Bin, slots: int) -> None:
        """Make room for the nodes of a bin, and note which are new."""
        if more := slots - len(self.first_seen):
            self.nodes = np.pad(self.nodes, ((0, 0), (0, more), (0, 0)))
            self.first_seen = np.pad(self.first_seen, (0, more), constant_values=NEVER)
        for ends in (bin.source, bin.target):
            self.first_seen[ends[self.first_seen[ends] == NEVER]] = bin.index

    def pair_counts(self, source: Slots, target: Slots) -> NDArray[np.float32]:
        """Return (pairs, memories), with zeros for a pair that is not remembered."""
        if not len(self.keys):
            return np.zeros((len(source), _SCALES), np.float32)
        keys = _keys(source, target)
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return self.pairs[at] * (self.keys[at] == keys)[:, None]

    def rate(self, counts: NDArray[np.float32]) -> Values:
        """Return the events a bin that decayed counts stand for."""
        return counts[..., RATE_MEMORY] / max(self.totals[1, RATE_MEMORY], 1.0)

    def remembered(self) -> Bin:
        """Return the pairs that have talked as one bin, with their slowly forgotten counts."""
        source, target = (self.keys >> 32).astype(np.int32), (self.keys & 0xFFFFFFFF).astype(np.int32)
        return Bin(0, source, target, self.pairs[:, -1].astype(np.float32))

    def counts(self, source: Slots, target: Slots) -> Values:
        """Return (7, pairs, memories): the pair, its reverse, both ends, both ends reversed, and the total."""
        sides = ((0, source), (1, target), (1, source), (0, target))
        ends = [self.nodes[side, slots] * (slots >= 0)[:, None] for side, slots in sides]
        total = np.broadcast_to(self.totals[0], ends[0].shape)
        reverse = self.pair_counts(target, source) * (source != target)[:, None]
        return np.array([self.pair_counts(source, target), reverse, *ends, total], float)

    def components(self, counts: Values, lift: Values, undirected: bool) -> Values:
        """Return (pairs, components) the share that each part of the mixture gives, from `counts`."""
        pair, reverse, sent, received, back_in, back_out = counts[:6] / np.maximum(counts[6], 1e-300)
        active, anyone = (sent + back_in, received + back_out), 1 / (len(self.first_seen) + 1)
        # An end that is active now goes back to its partners of old.
        both = (pair + reverse)[:, -1:] / 2
        again = [each[:, :2] * both / np.maximum(each[:, -1:], 1e-300) for each in active]
        # Newcomers and those back from a pause make many first contacts, so a source's own activity counts for little.
        eager = [_eagerness(each[:, 1:2], anyone) / self.eagerness for each in active]
        popular = [received * eager[0], active[1] / 2 * eager[0]]
        if undirected:  # a pair stands in either order
            pair = reverse = pair + reverse
            again, popular = [2 * each for each in again], [(active[0] * eager[1] + active[1] * eager[0]) / 2] * 2
        fresh = [anyone * each * lift[:, None] for each in popular]
        return np.hstack([pair, reverse, *fresh, *again, np.full((len(pair), 1), anyone**2)])

    def log_share(self, source: Slots, target: Slots, recent: Any, lift: Values, undirected: bool) -> float:
        """Return the log share of one pair, with its ``recent`` events from `Tally.of` taken as the newest bin."""
        counts = self.counts(source, target) * _DECAYS + recent[:, None, None]
        return min(float(np.log(self.components(counts, lift, undirected)[0] @ self.weights)), 0.0)

    def learn(self, bin: Bin, lift: Values, undirected: bool) -> None:
        """Take a bin. ``lift`` is the fit's affinity of each of its pairs."""
        if self.bins:
            sample = slice(None, None, 1 + len(bin.count) // EM_PAIRS)
            counts = self.counts(bin.source[sample], bin.target[sample])
            shares = self.components(counts, lift[sample], undirected) * self.weights
            events = bin.count[sample] / bin.count[sample].sum(dtype=np.float64)
            claimed = events @ (shares / shares.sum(1, keepdims=True))
            self.weights += (claimed - self.weights) / min(self.bins**0.5 + 1, EM_BINS**0.5)
            self.weights = np.maximum(self.weights, LEAST_WEIGHT)
            self.weights /= self.weights.sum()
        self.bins += 1
        self.totals = self.totals * _DECAYS + [[bin.count.sum(dtype=np.float64)], [1.0]]
        _decay_nodes(self.nodes, bin.source, bin.target, bin.count, _DECAYS)
        activity = self.nodes[:, :, 1].sum(0) / self.totals[0, 1]
        self.eagerness = float(_eagerness(activity, 1 / (len(activity) + 1)).mean())
        self.keys, self.pairs = _merge(self.keys, self.pairs, _keys(bin.source, bin.target), bin.count, _DECAYS)
        if len(self.keys) > MAX_PAIRS:
            claim = self.pairs @ (1 / MEMORY_BINS**0.5)
            self._keep(np.sort(np.argpartition(-claim, MAX_PAIRS)[:MAX_PAIRS]))

    def forget(self, slots: Slots) -> None:
        gone = np.zeros(len(self.first_seen), bool)
        gone[slots] = True
        self.nodes[:, slots], self.first_seen[slots] = 0, NEVER
        self._keep(~(gone[self.keys >> 32] | gone[self.keys & 0xFFFFFFFF]))

    def _keep(self, rows: NDArray[Any]) -> None:
        self.keys, self.pairs = self.keys[rows], self.pairs[rows]


def _eagerness(activity: Values, average: float) -> Values:
    return np.sqrt(np.sqrt(1 + activity / (2 * average)))


def _keys(source: Slots, target: Slots) -> NDArray[np.int64]:
    return source.astype(np.int64) << 32 | target


_FORGOTTEN = 1e-30  # a count is not left to decay into the subnormal numbers, which are slow


@compiled
def _decay_nodes(nodes: Any, source: Any, target: Any, count: Any, decays: Any) -> None:
    for side in range(2):
        for slot in range(nodes.shape[1]):
            for scale in range(len(decays)):
                nodes[side, slot, scale] *= decays[scale] * (nodes[side, slot, scale] > _FORGOTTEN)
    for row in range(len(count)):
        for scale in range(len(decays)):
            nodes[0, source[row], scale] += count[row]
            nodes[1, target[row], scale] += count[row]


@compiled
def _merge(keys: Any, counts: Any, new_keys: Any, new_counts: Any, decays: Any) -> Any:
    """Decay one sorted list of pairs and add another."""
    room = len(keys) + len(new_keys)
    all_keys, sums = np.empty(room, np.int64), np.empty((room, len(decays)), np.float32)
    here = there = size = 0
    while here < len(keys) or there < len(new_keys):
        old = here < len(keys) and (there == len(new_keys) or keys[here] <= new_keys[there])
        new = there < len(new_keys) and (here == len(keys) or new_keys[there] <= keys[here])
        all_keys[size] = keys[here] if old else new_keys[there]
        for scale in range(len(decays)):
            kept = counts[here, scale] * decays[scale] if old and counts[here, scale] > _FORGOTTEN else 0.0
            sums[size, scale] = kept + (new_counts[there] if new else 0.0)
        here, there, size = here + old, there + new, size + 1
    return all_keys[:size], sums[:size]
