"""From the bytes of Kafka messages to checked events, by network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.messages.batch import MAX_COUNT, MAX_ID_LENGTH, EventBatch, Rejection, concatenate
from stream_lnet.messages.fields import Fields, Found
from stream_lnet.messages.numbering import number_ids
from stream_lnet.messages.parser import Parser
from stream_lnet.messages.scanner import Scanner

CONTENT_BYTES = 1000  # of a bad message, kept to recognise it by; its offset leads to the rest


@dataclass(frozen=True)
class Decoded:
    """What some messages of one partition held."""

    read: int = 0  # events; a message that cannot be parsed counts as one
    batches: Mapping[str, EventBatch] = field(default_factory=dict)  # by network, in order of first appearance
    rejections: Sequence[Rejection] = ()  # one for each event that is in no batch


class EventDecoder:
    """Decodes messages of one layout. It keeps no state, so threads can share it."""

    def __init__(self, fields: Fields) -> None:
        self._scanner, self._parser, self._stamped = Scanner(fields), Parser(fields), fields.time is None

    def decode(
        self, values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int] = (), lane: int = 0
    ) -> Decoded:
        """Decode messages in order. A tombstone holds no event. Timestamps are needed only if they are the time."""
        plain, others = self._scanner.scan(values)
        parsed, faults = self._parser.parse(values, others)
        found = _in_order(plain, parsed)
        batch, rows = found.events, found.events.origin
        read = len(batch) + len(faults)
        batches: dict[str, EventBatch] = {}
        if len(batch):
            batch = replace(batch, origin=np.array(offsets, np.int64)[rows])
            if self._stamped:
                stamps = np.array(timestamps_ms, np.float64)[rows]
                batch = replace(batch, time=np.where(stamps >= 0, stamps / 1000, np.nan))
            valid = np.ones(len(batch), bool)
            for reason, detail, passed in _checks(batch, found.networks):
                faults += [(row, reason, detail) for row in rows[valid & ~passed].tolist()]
                valid &= passed
            batches = _split(batch, found.networks, valid)
        bad_rows = {row for row, _, _ in faults}
        contents = {row: (values[row] or b"")[:CONTENT_BYTES].decode(errors="replace") for row in bad_rows}
        faults.sort(key=lambda fault: fault[0])
        rejections = [Rejection(reason, detail, offsets[row], lane, contents[row]) for row, reason, detail in faults]
        return Decoded(read, batches, rejections)


def _in_order(*parts: Found) -> Found:
    """The events of both readers, in the order of their messages."""
    if not all(len(part.events) for part in parts):
        return max(parts, key=lambda part: len(part.events))
    events = concatenate([part.events for part in parts])
    order = np.argsort(events.origin, kind="stable")
    if all(part.networks is None for part in parts):
        return Found(events.rows(order), None)
    networks = (
        pl.repeat("", len(part.events), eager=True) if part.networks is None else part.networks for part in parts
    )
    return Found(events.rows(order), pl.concat(networks).gather(order))


def _checks(batch: EventBatch, networks: pl.Series | None) -> Iterator[tuple[str, str, NDArray[np.bool_]]]:
    """Each rule's reason and detail, and which events pass it."""
    if not (fit := _fit(batch.ids, 1)).all():
        for role, codes in (("source", batch.source_code), ("target", batch.target_code)):
            yield "bad_id", f"the {role} must have 1 to {MAX_ID_LENGTH} characters", fit[codes]
    if networks is not None:
        yield "bad_id", f"the network must have 0 to {MAX_ID_LENGTH} characters", _fit(networks, 0)
    yield "bad_time", "the time is neither a finite number nor an ISO 8601 date", np.isfinite(batch.time)
    counts = batch.count
    yield "bad_count", f"the count must be from 0 to {MAX_COUNT:,}", (counts >= 0) & (counts <= MAX_COUNT)


def _fit(ids: pl.Series, shortest: int) -> NDArray[np.bool_]:
    lengths = ids.str.len_bytes().to_numpy()
    if lengths.max() > MAX_ID_LENGTH:
        lengths = ids.str.len_chars().to_numpy()
    return (shortest <= lengths) & (lengths <= MAX_ID_LENGTH)


def _split(batch: EventBatch, networks: pl.Series | None, valid: NDArray[np.bool_]) -> dict[str, EventBatch]:
    """The valid events of each network."""
    if not valid.all():  # compacted, so that an id of a megabyte is let go
        batch, networks = batch.rows(valid).compacted(), None if networks is None else networks.filter(valid)
    if networks is None:
        return {"": batch} if len(batch) else {}
    names, codes = number_ids(networks)
    if len(names) == 1:
        return {names[0]: batch}
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {name: batch.rows(rows) for name, rows in zip(names, groups, strict=False)}
