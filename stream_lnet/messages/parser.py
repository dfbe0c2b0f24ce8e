"""Any message, parsed in full, with the cause of each fault. Each is parsed alone, so none can alter another."""

import codecs
import re
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.messages.batch import NO_EVENTS, EventBatch
from stream_lnet.messages.fields import MAX_DEPTH, MAX_MESSAGE_BYTES, OPTIONAL, Fields, Found
from stream_lnet.messages.times import to_seconds

Fault = tuple[int, str, str]  # the position of the message, the reason and the detail

_TYPES: dict[str, Any] = {
    "source": str | int,
    "target": str | int,
    "time": float | str,
    "count": float | None,
    "network": str | int | None,
}
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')
_ALL_BUT_OPENING = bytes(set(range(256)) - set(b"[{"))


class Parser:
    """Parses messages of one layout. It keeps no state, so threads can share it."""

    def __init__(self, fields: Fields) -> None:
        self._timezone = fields.timezone
        self._attributes: dict[str, list[str]] = {role: [] for role in fields.paths()}
        event: Any = self._define(fields.paths())
        self._one = msgspec.json.Decoder(event).decode
        self._any = msgspec.json.Decoder(event | list[event]).decode

    def parse(self, values: Sequence[bytes | None], rows: Sequence[int]) -> tuple[Found, list[Fault]]:
        """The events of the messages at these positions, and a fault for each event or message that is unreadable."""
        events: list[Any] = []
        faults: list[Fault] = []
        sizes = []
        for row in rows:
            found, refused = ([], []) if (value := values[row]) is None else self._parse(value)
            events += found
            faults += [(row, reason, detail) for reason, detail in refused]
            sizes.append(len(found))
        if not events:
            return Found(NO_EVENTS, None), faults
        source, target = (_text(self._column(events, role)) for role in ("source", "target"))
        time, count = self._times(self._column(events, "time")), self._counts(events)
        batch = EventBatch.named(source, target, time, count, np.repeat(np.array(rows, np.int64), sizes))
        return Found(batch, self._networks(events)), faults

    def _define(self, paths: Mapping[str, tuple[str, ...]]) -> type:
        """A struct for the object that these paths start in. Its other fields are skipped unread."""
        members: list[Any] = []
        names = {f"field{index}": name for index, name in enumerate(dict.fromkeys(p[0] for p in paths.values()))}
        for attribute, name in names.items():
            inner = {role: path[1:] for role, path in paths.items() if path[0] == name}
            for role in inner:
                self._attributes[role].append(attribute)
            kind = self._define(inner) if all(inner.values()) else _TYPES[next(iter(inner))]
            members.append((attribute, kind | None, None) if inner.keys() <= OPTIONAL else (attribute, kind))
        return msgspec.defstruct("Event", members, rename=names, kw_only=True, gc=False)

    def _parse(self, value: bytes) -> tuple[list[Any], list[tuple[str, str]]]:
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
    if len(value) <= 2 * MAX_DEPTH or len(value.translate(None, _ALL_BUT_OPENING)) - max(events - 1, 0) <= MAX_DEPTH:
        return False
    folded = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20  # turns [ and ] into { and }
    steps = (folded == ord("{")).astype(np.int32) - (folded == ord("}"))
    return bool(steps.cumsum().max(initial=0) > MAX_DEPTH)
