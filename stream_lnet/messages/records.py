"""Events that a Python caller passes, as one mapping or as a data frame. A bad one is refused with its place."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.messages.batch import MAX_COUNT, MAX_ID_LENGTH, EventBatch
from stream_lnet.messages.columns import as_series, equal_columns, read_counts, read_id, read_ids, refuse
from stream_lnet.messages.text import quoted
from stream_lnet.messages.times import parse_time, to_seconds

Record = tuple[str, str, float, float]  # source, target, time and count

_NEEDED = ("source", "target", "time")
_BAD_ID = f"not an id of 1 to {MAX_ID_LENGTH} characters"
_BAD_COUNT = f"not a number from 0 to {MAX_COUNT:,}"


def read_pair(event: Mapping[Any, Any]) -> tuple[str, str]:
    """The source and the target of one event."""
    source, target = (read_id(_field(event, role)) for role in _NEEDED[:2])
    for role, node in (("source", source), ("target", target)):
        if node is None or not 1 <= len(str(node)) <= MAX_ID_LENGTH:
            raise InputError(f"the {role} is {quoted(event[role])}, {_BAD_ID}")
    return str(source), str(target)


def read_record(event: Mapping[Any, Any], timezone: str | None = None) -> Record:
    source, target = read_pair(event)
    count: Any = 1.0 if event.get("count") is None else event["count"]
    if not (isinstance(count, Real) and 0 <= float(count) <= MAX_COUNT):
        raise InputError(f"the count is {quoted(count)}, {_BAD_COUNT}")
    return source, target, parse_time(_field(event, "time"), timezone=timezone), float(count)


def batch_of(records: list[Record], first_origin: int) -> EventBatch:
    source, target, time, count = zip(*records, strict=True)
    sources, targets = (pl.Series(column, dtype=pl.String) for column in (source, target))
    return EventBatch.named(sources, targets, np.array(time), np.array(count), first_origin + np.arange(len(time)))


def read_pairs(given: Mapping[str, Any]) -> tuple[pl.Series, pl.Series]:
    """The ids in the columns ``source`` and ``target``, as text."""
    columns = equal_columns({role: given[role] for role in _NEEDED[:2]})
    source, target = (read_ids(column, role).cast(pl.String) for role, column in columns.items())
    for role, ids in (("source", source), ("target", target)):
        refuse(~ids.str.len_chars().is_between(1, MAX_ID_LENGTH).to_numpy(), ids, role, _BAD_ID)
    return source, target


def read_columns(given: dict[str, Any], timezone: str | None = None) -> EventBatch:
    """The events in the columns that `pick_columns` found. The origin of each is its row."""
    columns = equal_columns(given)
    source, target = read_pairs(columns)
    time = np.array(to_seconds(as_series(columns["time"]), timezone=timezone))
    refuse(~np.isfinite(time), columns["time"], "time", "not a finite number or an ISO 8601 date")
    count = np.array(read_counts(columns["count"])) if "count" in columns else np.ones(len(time))
    refuse((count < 0) | (count > MAX_COUNT), count, "count", _BAD_COUNT)
    return EventBatch.named(source, target, time, count, np.arange(len(time)))


def _field(event: Mapping[Any, Any], name: str) -> Any:
    try:
        return event[name]
    except (KeyError, TypeError, IndexError):
        raise InputError(f"an event needs the field {name!r}, and this one is {quoted(event, 100)}") from None
