"""A closed bin of events."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Bin:
    """The events of ``index * width <= time < (index + 1) * width``, summed by pair. Never empty.

    Nodes are slots of the node index, one space for sources and targets, also in a bipartite network.
    Pairs are unique and sorted by source, then target. An undirected pair stands once, with ``source <= target``.
    """

    index: int
    source: NDArray[np.int32]
    target: NDArray[np.int32]
    count: NDArray[np.float32]


def grown(array: NDArray[Any], more: int, fill: Any = 0, axis: int = 0) -> NDArray[Any]:
    """Return an array by slot with room for ``more``. This takes a tenth of the time of `numpy.pad`."""
    shape = (*array.shape[:axis], more, *array.shape[axis + 1 :])
    return np.concatenate([array, np.full(shape, fill, array.dtype)], axis, dtype=array.dtype)
