"""Node activity, which is no part of structure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.structure.damping import Layer

MATCHING_ROUNDS = 3  # of raking by node; what is left after them is second order
PRIOR_EVENTS = 2.0  # a node's activity is believed to have changed only on more events than this


def role_activity(layers: Sequence[Layer], slots: int, undirected: bool = False) -> NDArray[np.float64]:
    """(2, slots) the weight that each node sent and received."""
    activity = np.zeros((2, slots))
    for layer in layers:
        activity += [np.bincount(ends, layer.weight, slots) for ends in (layer.source, layer.target)]
    return activity + activity[::-1] if undirected else activity


def node_activity(layers: Sequence[Layer], slots: int) -> NDArray[np.float64]:
    """(slots,) in both roles together."""
    return role_activity(layers, slots).sum(0)


def match_activity(old: Sequence[Layer], new: Sequence[Layer], slots: int, undirected: bool) -> Sequence[Layer]:
    """The `old` bins as they would be if each node were as active as in the `new` ones, at their own volume."""
    wanted = role_activity(new, slots, undirected)
    if not old or not wanted.any():
        return old
    factors, matched = np.ones((2, slots), np.float32), old
    for step in range(2 * MATCHING_ROUNDS):
        actual = role_activity(matched, slots, undirected)
        if not step:
            volume = actual.sum()
        actual *= wanted.sum() / actual.sum()
        # Both ends move at once, so each takes half of the step. The prior pulls a factor towards 1.
        factors *= np.sqrt((wanted + PRIOR_EVENTS) / (actual + PRIOR_EVENTS * factors))
        weights = [layer.weight * factors[0, layer.source] * factors[1, layer.target] for layer in old]
        scale = np.float32(volume / (2 + 2 * undirected) / sum(weight.sum() for weight in weights))
        matched = [replace(layer, weight=weight * scale) for layer, weight in zip(old, weights, strict=True)]
    return matched
