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

from stream_lnet.compiled import kernel
from stream_lnet.stream.bins import Bin, grown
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
            self.nodes, self.first_seen = grown(self.nodes, more, axis=1), grown(self.first_seen, more, NEVER)
        _meet(self.first_seen, bin.source, bin.target, bin.index)

    def strangers(self, bin: Bin) -> NDArray[np.bool_]:
        """Return which pairs of a bin are not remembered."""
        if not len(self.keys):
            return np.ones(len(bin.count), bool)
        keys = _keys(bin.source, bin.target)
        return self.keys.take(self.keys.searchsorted(keys), mode="clip") != keys

    def pair_counts(self, source: Slots, target: Slots) -> NDArray[np.float32]:
        """Return (pairs, memories), with zeros for a pair that is not remembered."""
        if not len(self.keys):
            return np.zeros((len(source), _SCALES), np.float32)
        keys = _keys(source, target)
        at = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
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
        keys = _keys(bin.source, bin.target)
        places = self.keys.searchsorted(keys)
        if new := _add(self.keys, self.pairs, self.nodes, self.totals, bin.source, bin.target, bin.count, places):
            old = self.keys, self.pairs
            self.keys, self.pairs = (
                np.empty(len(old[0]) + new, np.int64),
                np.empty((len(old[0]) + new, _SCALES), np.float32),
            )
            _insert(*old, keys, bin.count, places, self.keys, self.pairs)
        activity = self.nodes[:, :, 1].sum(0) / self.totals[0, 1]
        self.eagerness = float(_eagerness(activity, 1 / (len(activity) + 1)).mean())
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


_FORGOTTEN = np.float32(1e-30)  # a count is not left to decay into the subnormal numbers, which are slow
_KEPT = _DECAYS.astype(np.float32)


@kernel
def _meet(first_seen: Any, source: Any, target: Any, index: int) -> None:
    for row in range(len(source)):
        if first_seen[source[row]] == NEVER:
            first_seen[source[row]] = index
        if first_seen[target[row]] == NEVER:
            first_seen[target[row]] = index


@kernel
def _add(keys: Any, pairs: Any, nodes: Any, totals: Any, source: Any, target: Any, count: Any, places: Any) -> int:
    """Decay all counts and add a bin, whose pairs belong at ``places`` among the keys. Return how many are new.

    Those are left out of ``pairs``. The places of the others become -1.
    """
    for part in range(3):
        counts = pairs if part == 2 else nodes[part]
        for row in range(len(counts)):
            for scale in range(_SCALES):
                counts[row, scale] *= _KEPT[scale] if counts[row, scale] > _FORGOTTEN else np.float32(0)
    new, total = 0, 0.0
    for row in range(len(count)):
        known = places[row] < len(keys) and keys[places[row]] == np.int64(source[row]) << 32 | target[row]
        for scale in range(_SCALES):
            nodes[0, source[row], scale] += count[row]
            nodes[1, target[row], scale] += count[row]
            if known:
                pairs[places[row], scale] += count[row]
        new, total, places[row] = new + (not known), total + count[row], -1 if known else places[row]
    for scale in range(_SCALES):
        totals[0, scale] = totals[0, scale] * _DECAYS[scale] + total
        totals[1, scale] = totals[1, scale] * _DECAYS[scale] + 1
    return new


@kernel
def _insert(keys: Any, pairs: Any, new_keys: Any, count: Any, places: Any, all_keys: Any, all_pairs: Any) -> None:
    """Write the remembered pairs, and among them those of a bin that have a place."""
    old = size = np.uint64(0)
    for row in range(len(count) + 1):
        place = places[row] if row < len(count) else len(keys)
        while np.int64(old) < place:
            all_keys[size] = keys[old]
            for scale in range(_SCALES):
                all_pairs[size, scale] = pairs[old, scale]
            old, size = old + np.uint64(1), size + np.uint64(1)
        if place >= 0 and row < len(count):
            all_keys[size] = new_keys[row]
            for scale in range(_SCALES):
                all_pairs[size, scale] = count[row]
            size += np.uint64(1)
