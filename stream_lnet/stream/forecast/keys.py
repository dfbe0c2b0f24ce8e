"""Tables that are sorted by key: where keys stand in them, and which entries get the room that there is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import kernel


def locate(known: NDArray[np.int64], keys: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Return where each key belongs among the ascending ``known``, and whether it is there.

    Keys that ascend too cost a step or two each, as in a merge.
    """
    places, found = np.empty(len(keys), np.intp), np.empty(len(keys), np.bool_)
    _locate(known, keys, places, found)
    return places, found


@kernel
def _locate(known: Any, keys: Any, places: Any, found: Any) -> None:
    low = 0
    for at in range(len(keys)):
        key, step = keys[at], 1
        low = high = low * (at > 0 and key >= keys[at - 1])
        while high < len(known) and known[np.uint64(high)] < key:
            low, high, step = high + 1, high + step, step + step
        high = high if high < len(known) else len(known)
        while low < high:
            middle = low + high >> 1
            below = known[np.uint64(middle)] < key
            low, high = middle + 1 if below else low, high if below else middle
        places[at], found[at] = low, low < len(known) and known[np.uint64(low)] == key


def heaviest(sizes: NDArray[np.floating], least: int, most: int) -> NDArray[np.intp]:
    """Return, ascending, the positions of the ``most`` largest sizes.

    Those that tie with one that is left out only make up the ``least``, and are taken evenly from all over.
    """
    if len(sizes) <= most:
        return np.arange(len(sizes))
    cut = np.sort(sizes)[-most - 1]  # partitioning is slow where nearly all are equal
    chosen = sizes > cut
    if (more := least - np.count_nonzero(chosen)) > 0:
        ties = (sizes == cut).nonzero()[0]
        chosen[ties[np.arange(more) * len(ties) // more]] = True
    return chosen.nonzero()[0]
