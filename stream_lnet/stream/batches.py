"""Cutting, joining and storing batches of events."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.messages.batch import EventBatch
from stream_lnet.stream.pairs import encode
from stream_lnet.stream.state import State

NO_EVENTS = EventBatch(
    pl.Series(dtype=pl.String), pl.Series(dtype=pl.String), np.empty(0), np.empty(0), np.empty(0, np.int64)
)


def select(batch: EventBatch, wanted: NDArray[np.bool_]) -> EventBatch:
    """The events for which ``wanted`` is true."""
    if wanted.all():
        return batch
    rows = np.flatnonzero(wanted)
    if not len(rows):
        return NO_EVENTS
    return EventBatch(
        batch.source.gather(rows), batch.target.gather(rows), batch.time[rows], batch.count[rows], batch.origin[rows]
    )


def concatenate(batches: Sequence[EventBatch]) -> EventBatch:
    """The events of all batches, in order."""
    batches = [batch for batch in batches if len(batch)]
    if len(batches) < 2:
        return batches[0] if batches else NO_EVENTS
    return EventBatch(
        pl.concat([batch.source for batch in batches], rechunk=True),
        pl.concat([batch.target for batch in batches], rechunk=True),
        np.concatenate([batch.time for batch in batches]),
        np.concatenate([batch.count for batch in batches]),
        np.concatenate([batch.origin for batch in batches]),
    )


def batch_state(batch: EventBatch) -> State:
    """The stored form of a batch."""
    pairs = encode(batch.source, batch.target, batch.count)
    columns = {"time": batch.time, "count": batch.count, "origin": batch.origin}
    return {"names": pairs.names.to_list(), "source": pairs.source, "target": pairs.target, **columns}


def load_batch(state: State) -> EventBatch:
    """The inverse of `batch_state`."""
    names = pl.Series(state["names"], dtype=pl.String)
    source, target = names.gather(state["source"]), names.gather(state["target"])
    return EventBatch(source, target, state["time"], state["count"], state["origin"])
