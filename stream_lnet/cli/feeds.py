"""Simulated and paced sources of event batches, for `simulate`, `demo` and `replay`."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from simulators.pacing import paced
from simulators.simulation import Simulation
from stream_lnet.errors import InputError
from stream_lnet.messages.batch import EventBatch


def simulated_batches(simulation: Simulation) -> Iterator[EventBatch]:
    """One batch for each bin with events. Times are whole milliseconds, and origins count the events from 0."""
    sent = 0
    for events in simulation.by_bin():
        if len(events):
            source, target = (_named(simulation, nodes) for nodes in (events.source, events.target))
            time = np.floor(1000 * events.time) / 1000
            yield EventBatch(source, target, time, np.ones(len(events)), sent + np.arange(len(events)))
            sent += len(events)


def _named(simulation: Simulation, nodes: NDArray[np.int64]) -> pl.Series:
    """Each distinct node is spelled once, since that is the slow part."""
    distinct, places = np.unique(nodes, return_inverse=True)
    return pl.Series(simulation.name(distinct)).gather(places)


def paced_batches(batches: Iterable[EventBatch], speed: float | None) -> Iterator[EventBatch]:
    """The same events, ``speed`` units of their clock to a second; None is full speed."""
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"--speed is {speed:g}: it should be a positive number, such as 60 for a minute each second")
    return paced(batches, speed, lambda batch: batch.time, EventBatch.rows)
