"""What the engine and the service report to whoever shows, stores or publishes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert


@dataclass(frozen=True)
class Interval:
    """Bins merged into one stretch of one regime: ``start <= time < end``."""

    start: float
    end: float
    regime: int


@dataclass(frozen=True)
class Embeddings:
    """Rows of the node factors of one fit. A role that a node does not have is a row of NaN."""

    nodes: Sequence[str]  # in a bipartite network a name can stand twice, once for each role
    source: NDArray[np.float32]  # (nodes, source rank)
    target: NDArray[np.float32]  # (nodes, target rank)
    activity: NDArray[np.float64]  # (nodes,) events in the window


@dataclass(frozen=True)
class Update:
    """The outcome of closing one bin, or a whole run of empty ones."""

    network: str
    start: float
    end: float
    events: float  # the sum of counts; 0 for a run of empty bins
    nodes: int  # known to the engine now
    warm_up: float  # from 0 to 1; alerts can come at 1
    fit: int  # counts the fits so far; 0 before the first
    alerts: Sequence[Alert] = ()
    intervals: Sequence[Interval] = ()  # those that reach into the window; they replace earlier ones from their start
    temporal: NDArray[np.float32] | None = None  # (temporal rank,) this bin's embedding
    moved: Embeddings | None = None  # the nodes that are new or have moved since they were last reported
    departed: Sequence[tuple[str, str]] = ()  # (node, "source" or "target"): embeddings that no longer exist


@dataclass(frozen=True)
class Status:
    """The service at one moment. Counters run from the start of the process."""

    ready: bool = False  # connected and in its group
    active: bool = False  # owns partitions; a ready instance without any stands by
    events_read: int = 0
    events_counted: int = 0
    events_held: int = 0  # with a suspect time, not yet counted or rejected
    rejected: Mapping[str, int] = field(default_factory=dict)  # by reason
    lag: Mapping[int, int] = field(default_factory=dict)  # offsets, by partition
    watermarks: Mapping[str, float] = field(default_factory=dict)  # by network, for those owned now
    offsets_lost: int = 0  # to retention
    fit_seconds: float = 0.0  # spent closing bins, in all
    bins_closed: int = 0


class Observer(Protocol):
    """Told of results once they are final. Both calls return quickly and may come from any thread."""

    def on_update(self, update: Update) -> None: ...

    def on_status(self, status: Status) -> None: ...
