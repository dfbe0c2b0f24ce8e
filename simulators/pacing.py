"""Releasing events at the pace of their own times."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

TICK_SECONDS = 0.05  # events due within this of each other go out together: smooth to the eye, few wake-ups

Batch = TypeVar("Batch")


def paced(
    batches: Iterable[Batch],
    speed: float | None,
    times: Callable[[Batch], NDArray[np.float64]],
    cut: Callable[[Batch, slice], Batch],
) -> Iterator[Batch]:
    """Yield the same events in the same order, sleeping so that none comes before it is due.

    Parameters
    ----------
    batches
        Events in order of time. One that is out of order goes with its neighbours.
    speed
        Units of the events' clock for each second of the wall clock, above 0. None does not wait.
    times, cut
        Give the time column of a batch, and some of its rows.
    """
    if speed is None:
        yield from batches
        return
    origin: tuple[float, float] | None = None
    for batch in batches:
        clock = np.maximum.accumulate(times(batch))
        if not len(clock):
            continue
        first_event, started = origin = origin or (clock[0], time.monotonic())
        due = started + (clock - first_event) / speed
        begin = 0
        while begin < len(due):
            # A consumer that has fallen behind gets all that is due at once, so delays do not add up.
            end = int(np.searchsorted(due, max(due[begin] + TICK_SECONDS, time.monotonic()), side="right"))
            time.sleep(max(0.0, due[end - 1] - time.monotonic()))
            yield cut(batch, slice(begin, end))
            begin = end
