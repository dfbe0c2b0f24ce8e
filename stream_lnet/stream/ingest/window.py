"""The rolling window of closed bins, and the nodes that they speak of."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_lnet.messages.numbering import recode, used
from stream_lnet.stream.bins import Bin, grown
from stream_lnet.stream.ingest.nodes import UNKNOWN, NodeIndex
from stream_lnet.stream.ingest.pairs import ListedPairs, NamedPairs, add_to_ends, sum_by_pair
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state.records import State

IDLE_WINDOWS = 4  # a node outlives the window, so that one seen weekly in hourly bins keeps its place in past regimes
SWEEP_BINS = 16  # between looks for idle nodes: every part of the engine has to be told of them
_FREE = -1
_LEAST_COUNT = np.finfo(np.float32).tiny

InUse = Callable[[], ArrayLike]


class Window:
    """The newest bins with events, oldest first, with their nodes as slots."""

    def __init__(self, settings: EngineSettings) -> None:
        self._settings = settings
        self.bins: list[Bin] = []
        self.nodes = NodeIndex()
        self.activity = np.zeros(0)  # (slots,) events in the window
        self.pushed = 0  # bins so far
        self._last_seen = np.zeros(0, np.int64)  # (slots,) the value of `pushed` then, or _FREE

    def find(self, source: str, target: str) -> tuple[int, int]:
        """The slots of the two ends of an event."""
        target_side = int(self._settings.kind == "bipartite")
        return int(self.nodes.find([source], 0)[0]), int(self.nodes.find([target], target_side)[0])

    def push(
        self,
        index: int,
        pairs: ListedPairs | NamedPairs,
        on_evict: Callable[[NDArray[np.intp]], None],
        in_use: InUse = list,
    ) -> float:
        """Append a bin. ``on_evict`` is told of slots while they still have their names.

        The slots that are ``in_use`` are kept however long they are idle, unless there is no room.

        Returns the counts left out because the bin alone has more than ``max_nodes`` nodes.
        """
        names, sides, slots, source, target = self._look_up(pairs)
        count, left_out = pairs.count, 0.0
        if len(names) > self._settings.max_nodes:
            kept = _pairs_that_fit(names, sides, source, target, count, slots != UNKNOWN, self._settings.max_nodes)
            left_out = float(count[~kept].sum())
            source, target, count = source[kept], target[kept], count[kept]
        self.pushed += 1
        if len(names) == len(pairs.names) and not left_out and UNKNOWN not in slots.tolist():  # the usual bin
            self._last_seen[slots], arrivals = self.pushed, []
        else:
            known = (present := used(source, target, len(names))) & (slots != UNKNOWN)
            self._last_seen[slots[known]] = self.pushed
            arrivals = (present ^ known).nonzero()[0].tolist()
        self._make_room(len(arrivals), on_evict, in_use)
        if arrivals:
            for at in sorted(arrivals, key=lambda at: (sides[at], names[at])):  # so that their order does not matter
                slots[at] = self.nodes.admit(names[at], sides[at])
            if growth := self.nodes.slots - len(self.activity):
                self.activity, self._last_seen = grown(self.activity, growth), grown(self._last_seen, growth)
            self._last_seen[slots[arrivals]] = self.pushed
        source, target = (recode(ends, slots, np.empty_like(ends)) for ends in (source, target))
        self._append(index, source, target, count)
        return left_out

    def _look_up(
        self, pairs: ListedPairs | NamedPairs
    ) -> tuple[list[str], list[int], NDArray[np.int32], NDArray[np.int32], NDArray[np.int32]]:
        """The bin's nodes as names, sides and slots, and the two ends of each event as positions among them."""
        names = pairs.names if isinstance(pairs, ListedPairs) else pairs.names.to_list()
        if self._settings.kind != "bipartite":
            return names, [0] * len(names), self.nodes.find(names, 0), pairs.source, pairs.target
        slots = np.concatenate([self.nodes.find(names, 0), self.nodes.find(names, 1)])
        return names * 2, [0] * len(names) + [1] * len(names), slots, pairs.source, pairs.target + np.int32(len(names))

    def _make_room(self, arrivals: int, on_evict: Callable[[NDArray[np.intp]], None], in_use: InUse) -> None:
        if self.pushed % SWEEP_BINS and len(self.nodes) + arrivals <= self._settings.max_nodes:
            return
        taken = np.flatnonzero(self._last_seen != _FREE)
        idle = self.pushed - self._last_seen[taken]
        expired = idle > IDLE_WINDOWS * self._settings.window_bins
        if expired.any():
            expired &= ~np.isin(taken, in_use())
        leaving = max(int(expired.sum()), len(taken) + arrivals - self._settings.max_nodes)
        if leaving <= 0:
            return
        slots = np.sort(taken[np.lexsort((self.activity[taken], -idle, ~expired))[:leaving]])
        on_evict(slots)
        self.nodes.evict(slots)
        in_window = (self.pushed - self._last_seen[slots] <= len(self.bins)).any()
        self._last_seen[slots] = _FREE
        if in_window:
            self._drop_pairs_of_free_slots()
        self.activity[slots] = 0

    def _drop_pairs_of_free_slots(self) -> None:
        free, bins = self._last_seen == _FREE, []
        for old in self.bins:
            lost = free[old.source] | free[old.target]
            if not lost.any():
                bins.append(old)
                continue
            self._tally(Bin(old.index, old.source[lost], old.target[lost], old.count[lost]), -1)
            if not lost.all():
                bins.append(Bin(old.index, old.source[~lost], old.target[~lost], old.count[~lost]))
        self.bins = bins

    def _append(
        self, index: int, source: NDArray[np.int32], target: NDArray[np.int32], count: NDArray[np.float64]
    ) -> None:
        if self._settings.kind == "undirected":
            source, target = np.minimum(source, target), np.maximum(source, target)
        source, target, count = sum_by_pair(source, target, count, self.nodes.slots)
        newest = Bin(index, source, target, np.maximum(count.astype(np.float32), _LEAST_COUNT))
        self._tally(newest, 1)
        if len(self.bins) == self._settings.window_bins:
            self._tally(self.bins[0], -1)
        self.bins = [*self.bins[1 - self._settings.window_bins :], newest]

    def _tally(self, counted: Bin, sign: int) -> None:
        add_to_ends(self.activity, counted.source, counted.target, counted.count if sign > 0 else -counted.count)
        if sign < 0:
            np.maximum(self.activity, 0, out=self.activity)

    def state(self) -> State:
        """Everything but the bins, which are stored one by one."""
        arrays = {"activity": self.activity, "last_seen": self._last_seen}
        return {"nodes": self.nodes.state(), "pushed": self.pushed, **arrays}

    def load(self, state: State, bins: list[Bin]) -> None:
        self.nodes.load(state["nodes"])
        self.bins, self.pushed = bins, state["pushed"]
        self.activity, self._last_seen = state["activity"], state["last_seen"]


def node_counts(bins: Sequence[Bin], slots: int) -> NDArray[np.float64]:
    """(slots,) the events that each node sent or received in these bins."""
    counts = np.zeros(slots)
    for each in bins:
        add_to_ends(counts, each.source, each.target, each.count)
    return counts


def _pairs_that_fit(
    names: list[str],
    sides: list[int],
    source: NDArray[np.int32],
    target: NDArray[np.int32],
    count: NDArray[np.float64],
    known: NDArray[np.bool_],
    max_nodes: int,
) -> NDArray[np.bool_]:
    """Which events to keep so that they name at most ``max_nodes`` nodes: known nodes first, then the busiest."""
    busy = np.bincount(source, count, len(names)) + np.bincount(target, count, len(names))
    by_name = np.array(sorted(np.flatnonzero(busy).tolist(), key=lambda at: (sides[at], names[at])))
    order = by_name[np.lexsort((-busy[by_name], ~known[by_name]))]
    rank = np.zeros(len(names), np.int64)
    rank[order] = np.arange(len(order))
    # Nodes come in pair by pair, or a flood of strangers in pairs would leave no pair whole.
    first, last = np.minimum(rank[source], rank[target]), np.maximum(rank[source], rank[target])
    stranger = ~(known[source] & known[target])
    events = np.lexsort((last, first, stranger))
    ends = np.column_stack([first[events], last[events]]).ravel()
    appearances = np.sort(np.unique(ends, return_index=True)[1])
    if len(appearances) <= max_nodes:
        return np.ones(len(count), bool)
    admitted = np.zeros(len(order), bool)
    admitted[ends[appearances[:max_nodes]]] = True
    return admitted[first] & admitted[last]
