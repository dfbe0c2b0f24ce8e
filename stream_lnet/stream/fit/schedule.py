"""When a refit can wait: where it is costly, and so many events stand behind the fit that a few bins cannot move it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.fit.damping import WeightedBin

HEAVY_PAIRS = 20_000  # in a bin; the refit of a lighter stream costs too little to be worth putting off
PAIRS_PER_NODE = 100  # in the newest interval, for each bin between two refits; a node is then placed within a few %
LONGEST_STRIDE = 16  # bins: the longest that a rare new node waits for its embedding
MOST_UNKNOWN = 0.01  # share of a bin's pairs that the fit may know nothing about
_SAMPLED_PAIRS = 2000  # enough to tell that share


def can_wait(
    interval: Sequence[WeightedBin], ordinal: int, sources: NDArray[np.bool_], targets: NDArray[np.bool_]
) -> bool:
    """Whether the last fit will do for the newest bin of its ``interval``, which is the stream's ``ordinal``-th.

    ``sources`` and ``targets`` say which slots the fit knows.
    """
    newest = interval[-1]
    if len(newest.count) < HEAVY_PAIRS:
        return False
    nodes = max(int(sources.sum()), int(targets.sum()), 1)
    pairs = sum(len(each.count) for each in interval)
    stride = min(pairs // (PAIRS_PER_NODE * nodes), len(interval), LONGEST_STRIDE)
    # A power of two, so that no refit is passed over while the stride grows.
    if not stride or ordinal % (1 << stride.bit_length() - 1) == 0:
        return False
    sample = slice(None, None, 1 + len(newest.count) // _SAMPLED_PAIRS)
    return bool(np.mean(~(sources[newest.source[sample]] & targets[newest.target[sample]])) <= MOST_UNKNOWN)
