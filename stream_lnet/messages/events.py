"""From the bytes of Kafka messages to columns of events. Each message is parsed alone, so none can alter another."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.errors import InputError
from stream_lnet.messages.batch import MAX_COUNT, MAX_ID_LENGTH, EventBatch, Rejection
from stream_lnet.messages.text import quoted
from stream_lnet.messages.times import parse_zone, to_seconds

MAX_MESSAGE_BYTES = 2**20  # what a broker takes by default; compression can carry more past it
MAX_DEPTH = 100  # of arrays and objects: far above any real event, and far below the parser's stack
CONTENT_BYTES = 1000  # of a bad message, kept to recognise it by; its offset leads to the rest

_TYPES: dict[str, Any] = {
    "source": str | int,
    "target": str | int,
    "time": float | str,
    "count": float | None,
    "network": str | int | None,
}
_OPTIONAL = {"count", "network"}
_UNREADABLE = (msgspec.DecodeError, UnicodeError, RecursionError)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')
_ALL_BUT_OPENING = bytes(set(range(256)) - set(b"[{"))


@dataclass(frozen=True)
class Fields:
    r"""Where a message keeps each part of an event: a name, or a path such as ``flow.src`` (``\.`` is a plain dot)."""

    source: str = "source"
    target: str = "target"
    time: str | None = "time"  # None: the record's own timestamp
    count: str | None = "count"  # None: not read
    network: str | None = "network"
    timezone: str | None = None  # of dates that name none

    def __post_init__(self) -> None:
        parse_zone(self.timezone)
        paths = self.paths()
        for role, path in paths.items():
            if not all(path) or re.search(r'["\\\x00-\x1f]', "".join(path)):
                raise InputError(f"--{role} is {quoted(getattr(self, role))}: write a name, or a path such as flow.src")
            for other, longer in paths.items():
                if other != role and longer[: len(path)] == path:
                    remedy = "".join(f"; pass --{name} none" for name in (role, other) if name in _OPTIONAL)
                    raise InputError(f"--{role} and --{other} both read the field {quoted('.'.join(path))}{remedy}")

    def paths(self) -> dict[str, tuple[str, ...]]:
        written = {role: text for role in _TYPES if (text := getattr(self, role)) is not None}
        return {
            role: tuple(name.replace("\\.", ".") for name in re.split(r"(?<!\\)\.", text))
            for role, text in written.items()
        }


@dataclass(frozen=True)
class Decoded:
    """What some messages of one partition held."""

    read: int = 0  # events; a message that cannot be parsed counts as one
    batches: Mapping[str, EventBatch] = field(default_factory=dict)  # by network, in order of first appearance
    rejections: Sequence[Rejection] = ()  # one for each event that is in no batch


class EventDecoder:
    """Decodes messages of one layout. It keeps no state, so threads can share it."""

    def __init__(self, fields: Fields) -> None:
        self._timezone = fields.timezone
        self._attributes: dict[str, list[str]] = {role: [] for role in fields.paths()}
        event: Any = self._define(fields.paths())
        self._one = msgspec.json.Decoder(event).decode
        self._any = msgspec.json.Decoder(event | list[event]).decode

    def decode(
        self, values: Sequence[bytes | None], offsets: Sequence[int], timestamps_ms: Sequence[int] = (), lane: int = 0
    ) -> Decoded:
        """Decode messages in order. A tombstone holds no event. Timestamps are needed only if they are the time."""
        events, rows, faults = self._parse(values)
        read = len(events) + len(faults)
        batches: dict[str, EventBatch] = {}
        if events:
            if "time" in self._attributes:
                time = self._times(self._column(events, "time"))
            else:
                stamps = np.array(timestamps_ms, np.float64)[rows]
                time = np.where(stamps >= 0, stamps / 1000, np.nan)
            source, target = (_text(self._column(events, role)) for role in ("source", "target"))
            batch = EventBatch(source, target, time, self._counts(events), np.array(offsets, np.int64)[rows])
            networks = self._networks(events)
            valid = np.ones(len(batch), bool)
            for reason, detail, passed in _checks(batch, networks):
                faults += [(row, reason, detail) for row in rows[valid & ~passed].tolist()]
                valid &= passed
            batches = _split(batch, networks, valid)
        bad_rows = {row for row, _, _ in faults}
        contents = {row: (values[row] or b"")[:CONTENT_BYTES].decode(errors="replace") for row in bad_rows}
        faults.sort(key=lambda fault: fault[0])
        rejections = [Rejection(reason, detail, offsets[row], lane, contents[row]) for row, reason, detail in faults]
        return Decoded(read, batches, rejections)

    def _define(self, paths: Mapping[str, tuple[str, ...]]) -> type:
        """A struct for the object that these paths start in. Its other fields are skipped unread."""
        members: list[Any] = []
        names = {f"field{index}": name for index, name in enumerate(dict.fromkeys(p[0] for p in paths.values()))}
        for attribute, name in names.items():
            inner = {role: path[1:] for role, path in paths.items() if path[0] == name}
            for role in inner:
                self._attributes[role].append(attribute)
            kind = self._define(inner) if all(inner.values()) else _TYPES[next(iter(inner))]
            members.append((attribute, kind | None, None) if inner.keys() <= _OPTIONAL else (attribute, kind))
        return msgspec.defstruct("Event", members, rename=names, kw_only=True, gc=False)

    def _parse(self, values: Sequence[bytes | None]) -> tuple[list[Any], NDArray[np.intp], list[tuple[int, str, str]]]:
        """The events; the message that each came from; and (message, reason, detail) for each that is unreadable."""
        events: list[Any] = []
        faults: list[tuple[int, str, str]] = []
        sizes = np.ones(len(values), np.intp)
        one, too_short_to_nest = self._one, 2 * MAX_DEPTH
        for row, value in enumerate(values):
            if value is not None and len(value) <= too_short_to_nest:
                try:
                    events.append(one(value))
                    continue
                except _UNREADABLE:
                    pass
            found, refused = ([], []) if value is None else self._parse_with_care(value)
            events += found
            faults += [(row, reason, detail) for reason, detail in refused]
            sizes[row] = len(found)
        return events, np.repeat(np.arange(len(values)), sizes), faults

    def _parse_with_care(self, value: bytes) -> tuple[list[Any], list[tuple[str, str]]]:
        if len(value) > MAX_MESSAGE_BYTES:
            return [], [("too_large", f"the message has {len(value):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")]
        value = value.removeprefix(codecs.BOM_UTF8)
        refused: list[tuple[str, str]] = []
        try:
            try:
                parsed = self._any(value)
                found = parsed if isinstance(parsed, list) else [parsed]
            except msgspec.ValidationError:
                found, refused = self._salvage(value)
            if not _too_deep(value, len(found)):
                return found, refused
        except (msgspec.DecodeError, UnicodeError) as error:
            return [], [("malformed", str(error) if value else "the message is empty")]
        except RecursionError:
            pass
        return [], [("too_deep", f"the message nests more than {MAX_DEPTH} levels deep")]

    def _salvage(self, value: bytes) -> tuple[list[Any], list[tuple[str, str]]]:
        """Take an array event by event, so that a bad one costs only itself."""
        is_array = value.lstrip().startswith(b"[")
        parts: Any = msgspec.json.decode(value, type=list[msgspec.Raw] if is_array else msgspec.Raw)
        found, refused = [], []
        for index, part in enumerate(parts if is_array else [parts]):
            try:
                found.append(self._one(part))
            except msgspec.ValidationError as error:
                refused.append(("invalid", f"event {index}: " * is_array + str(error)))
        return found, refused

    def _column(self, events: list[Any], role: str) -> list[Any]:
        if role not in self._attributes:
            return [None] * len(events)
        first, *deeper = self._attributes[role]
        column = list(map(attrgetter(first), events))
        for attribute in deeper:
            column = [getattr(parent, attribute, None) for parent in column]
        return column

    def _times(self, column: list[float | str]) -> NDArray[np.float64]:
        try:
            return to_seconds(pl.Series(column, dtype=pl.Float64))
        except TypeError:
            return to_seconds(_text(column), timezone=self._timezone)

    def _counts(self, events: list[Any]) -> NDArray[np.float64]:
        column = self._column(events, "count")
        if column.count(None) == len(column):
            return np.ones(len(column))
        return pl.Series(column, dtype=pl.Float64).fill_null(1.0).to_numpy(writable=True)

    def _networks(self, events: list[Any]) -> pl.Series | None:
        column = self._column(events, "network")
        if column.count(None) == len(column):
            return None
        return _text(["" if name is None else name for name in column])


def _text(column: list[Any]) -> pl.Series:
    try:
        return pl.Series(column, dtype=pl.String)
    except TypeError:
        return pl.Series(list(map(str, column)), dtype=pl.String)


def _too_deep(value: bytes, events: int) -> bool:
    """For valid JSON. Counting brackets clears nearly every message: those of sibling events cannot nest."""
    if len(value.translate(None, _ALL_BUT_OPENING)) - max(events - 1, 0) <= MAX_DEPTH:
        return False
    folded = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20  # turns [ and ] into { and }
    steps = (folded == ord("{")).astype(np.int32) - (folded == ord("}"))
    return bool(steps.cumsum().max(initial=0) > MAX_DEPTH)


def _checks(batch: EventBatch, networks: pl.Series | None) -> Iterator[tuple[str, str, NDArray[np.bool_]]]:
    """Each rule's reason and detail, and which events pass it."""
    for role, ids, shortest in (("source", batch.source, 1), ("target", batch.target, 1), ("network", networks, 0)):
        if ids is not None:
            lengths = ids.str.len_bytes().to_numpy()
            if lengths.max() > MAX_ID_LENGTH:
                lengths = ids.str.len_chars().to_numpy()
            passed = (shortest <= lengths) & (lengths <= MAX_ID_LENGTH)
            yield "bad_id", f"the {role} must have {shortest} to {MAX_ID_LENGTH} characters", passed
    yield "bad_time", "the time is neither a finite number nor an ISO 8601 date", np.isfinite(batch.time)
    counts = batch.count
    yield "bad_count", f"the count must be above 0 and at most {MAX_COUNT:,}", (counts > 0) & (counts <= MAX_COUNT)


def _split(batch: EventBatch, networks: pl.Series | None, valid: NDArray[np.bool_]) -> dict[str, EventBatch]:
    """The valid events of each network."""
    if networks is None and valid.all():
        return {"": batch}
    table = pl.DataFrame({"row": np.arange(len(batch))}).with_columns(
        network=pl.lit("" if networks is None else networks)
    )
    batches = {}
    for network, listed in table.filter(valid).group_by("network", maintain_order=True).agg("row").iter_rows():
        batches[network] = batch.rows(np.array(listed))
    return batches
