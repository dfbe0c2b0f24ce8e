"""Events in columns, as they enter the engine, and those that it turns away."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

MAX_ID_LENGTH = 256  # characters: room for any address or URL path, and a bound on the node table
MAX_COUNT = 10**9  # sums of millions of such counts stay exact in float64


@dataclass(frozen=True)
class EventBatch:
    """Valid events of one network, in order of arrival. Every column has one entry an event."""

    source: pl.Series  # String, no nulls; the integer id 7 is "7"
    target: pl.Series
    time: NDArray[np.float64]  # finite; Unix seconds for dates
    count: NDArray[np.float64]  # positive, at most MAX_COUNT
    origin: NDArray[np.int64]  # the line of a file or the offset in a partition

    def __len__(self) -> int:
        return len(self.time)

    def rows(self, rows: slice | NDArray[np.intp]) -> "EventBatch":
        return EventBatch(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Rejection:
    """A row, message or event that was not counted."""

    reason: str  # a fixed word, fit for a metric label: "malformed", "late", "time_outlier", ...
    detail: str  # the cause, for a person
    origin: int  # as in EventBatch
    lane: int = 0  # the partition
    content: str = ""  # what was turned away, as text
