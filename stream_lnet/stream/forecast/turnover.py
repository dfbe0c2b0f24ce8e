"""Nodes that come to stay, and that go for good. Where that is routine, one more like them is no news."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.forecast.series import Values
from stream_lnet.stream.ingest.window import node_counts

STAY_BINS = 8  # of presence that make a stay, and of absence that end one
DENSE = 0.75  # the share of its bins in which a node that stays has events
ROUTINE = 4  # separate occasions, each way
REMEMBERED = 64  # the newest moves
LIKE = 2.0  # times the largest of the routine moves, in events, in partners and in length of stay

# Times are counts of bins with events.
STAY = np.dtype([("since", "i4"), ("last", "i4"), ("bins", "i4"), ("events", "f4"), ("partners", "f4")], align=True)
MOVE = np.dtype([("slot", "i4"), ("at", "i4"), ("came", "?"), ("size", "f4", (3,))], align=True)


@dataclass
class Turnover:
    memory: float  # the bins for which a move counts
    stays: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, STAY))  # by slot: its newest
    moves: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, MOVE))
    bins: int = 0

    def see(self, bin: Bin, first_seen: NDArray[np.int64], oldest: int, replicas: NDArray[np.bool_]) -> None:
        """Take a bin. ``oldest`` is the index of the bin that came ``STAY_BINS`` before it.

        The moves of ``replicas`` do not count: a deploy does not make it routine for a service to vanish.
        """
        self.bins += 1
        if more := len(first_seen) - len(self.stays):
            self.stays = np.concatenate([self.stays, np.zeros(more, STAY)], dtype=STAY)
        stays, events = self.stays, node_counts([bin], len(first_seen))
        present = np.flatnonzero(events)
        begun = present[(self.bins - stays["last"][present] > STAY_BINS) | (stays["bins"][present] == 0)]
        stays[begun] = self.bins, 0, 0, 0, 0
        stays["last"][present] = self.bins
        stays["bins"][present] += 1
        stays["events"] += events
        stays["partners"] += np.bincount(np.append(bin.source, bin.target), minlength=len(stays))
        # A node that is back had an outage or a night off, and neither makes leaving routine.
        self.moves = self.moves[self.moves["came"] | ~np.isin(self.moves["slot"], begun)]
        length = stays["last"] - stays["since"] + 1
        stayed = ~replicas & (length >= STAY_BINS) & (stays["bins"] >= DENSE * length)
        came = (
            (stays["since"] == self.bins - STAY_BINS + 1) & (stays["since"] > STAY_BINS // 2) & (first_seen >= oldest)
        )
        slots = np.flatnonzero(stayed & (came | (stays["last"] == self.bins - STAY_BINS)))[: REMEMBERED // ROUTINE]
        new = np.zeros(len(slots), MOVE)
        new["slot"], new["at"], new["came"], new["size"] = slots, self.bins, came[slots], self._sizes(slots)
        self.moves = np.concatenate([self.moves, new], dtype=MOVE)[-REMEMBERED:]

    def is_routine(self, slots: NDArray[np.integer], came: bool) -> NDArray[np.bool_]:
        """Return whether each of these nodes, which have just come or gone, is like many that did so before."""
        moves = self.moves[(self.moves["came"] == came) & (self.moves["at"] > self.bins - self.memory)]
        if len(np.unique(moves["at"])) < ROUTINE:
            return np.zeros(len(slots), bool)
        return (self._sizes(slots) <= LIKE * moves["size"].max(0))[:, : 2 if came else 3].all(1)

    def absent(self, slots: NDArray[np.integer]) -> NDArray[np.bool_]:
        return np.asarray(self.stays["last"][slots] < self.bins)

    def forget(self, slots: NDArray[np.integer]) -> None:
        self.stays[slots] = 0
        self.moves["slot"][np.isin(self.moves["slot"], slots)] = -1

    def _sizes(self, slots: NDArray[np.integer]) -> Values:
        stays = self.stays[slots]
        bins = np.maximum(stays["bins"], 1)
        return np.column_stack([stays["events"] / bins, stays["partners"] / bins, bins])
