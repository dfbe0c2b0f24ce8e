"""A tiny stream through an engine, so that its kernels are compiled before they are needed."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from stream_lnet.messages.batch import EventBatch
from stream_lnet.stream.engine import Engine
from stream_lnet.stream.settings import EngineSettings

_NODES, _GROUP, _EVENTS, _BINS = 24, 6, 300, 36


def rehearse(settings: EngineSettings) -> Iterator[None]:
    """Take an engine of this shape through a warm-up, a regrouping, a surge and a gap. Yields after each update."""
    engine = Engine(EngineSettings(bin_width=1, kind=settings.kind, ranks=settings.ranks), insight=True)
    rng, names = np.random.default_rng(0), pl.Series([str(node) for node in range(_NODES)])
    for index in [*range(_BINS - 4), _BINS - 2, _BINS - 1]:
        source, other = rng.integers(_NODES, size=_EVENTS), rng.integers(_GROUP, size=_EVENTS)
        target = source // _GROUP * _GROUP + other if index < 26 else source % 4 + 4 * other
        count, time = np.where((source == 0) & (index == 30), 20.0, 1.0), index + np.arange(_EVENTS) / _EVENTS
        batch = EventBatch(names, source.astype(np.int32), target.astype(np.int32), time, count, np.arange(_EVENTS))
        engine.add(batch, arrived=time)
        yield from (None for _ in engine.advance())
    yield from (None for _ in engine.flush()[1])
