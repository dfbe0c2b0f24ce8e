"""Nodes that come to stay, and that go for good. Where that is routine, one more like them is no news."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import kernel
from stream_lnet.stream.bins import Bin, grown
from stream_lnet.stream.forecast.series import Values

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

    def see(self, bin: Bin, first_seen: NDArray[np.int64], oldest: int, role_of: NDArray, pooled: NDArray) -> None:
        """Take a bin. ``oldest`` is the index of the bin that came ``STAY_BINS`` before it.

        The moves of nodes whose role is ``pooled`` do not count: a deploy does not make it routine for a service to
        vanish.
        """
        self.bins += 1
        if more := len(first_seen) - len(self.stays):
            self.stays = grown(self.stays, more)
        slots = np.empty(REMEMBERED // ROUTINE, np.intp)
        begun, moved = _extend(
            self.stays, self.bins, bin.source, bin.target, bin.count, first_seen, oldest, role_of, pooled, slots
        )
        if begun:  # a node that is back had an outage or a night off, and neither makes leaving routine
            back = (self.moves["slot"] >= 0) & (self.stays["since"][self.moves["slot"]] == self.bins)
            self.moves = self.moves[self.moves["came"] | ~back]
        if moved:
            slots, new = slots[:moved], np.zeros(moved, MOVE)
            new["slot"], new["at"], new["size"] = slots, self.bins, self._sizes(slots)
            new["came"] = self.stays["last"][slots] != self.bins - STAY_BINS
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


@kernel
def _extend(
    stays: Any, now: int, source: Any, target: Any, count: Any, first_seen: Any, oldest: int, role_of: Any, pooled: Any,
    movers: Any,
) -> tuple[bool, int]:  # fmt: skip
    """Add a bin to the stays. Return whether any began, and how many ``movers`` have now come to stay, or left one."""
    begun, moved = False, 0
    for end in range(2 * len(count)):
        stay = stays[target[end >> 1] if end & 1 else source[end >> 1]]
        if now - stay.last > STAY_BINS or not stay.bins:
            stay.since, stay.bins, stay.events, stay.partners, begun = now, 0, 0.0, 0.0, True
        stay.bins += stay.last != now
        stay.last = now
        stay.events += count[end >> 1]
        stay.partners += 1
    for slot in range(len(stays)):
        stay = stays[slot]
        came = stay.since == now - STAY_BINS + 1 and stay.since > STAY_BINS // 2 and first_seen[slot] >= oldest
        if came or stay.last == now - STAY_BINS:
            length = stay.last - stay.since + 1
            if (
                length >= STAY_BINS
                and stay.bins >= DENSE * length
                and not pooled[role_of[slot]]
                and moved < len(movers)
            ):
                movers[moved] = slot
                moved += 1
    return begun, moved
