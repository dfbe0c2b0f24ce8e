"""JSON Lines, and files that hold their events as one JSON array or as indented objects."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import msgspec
import numpy as np
import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.logs.decoding import MAX_LINE_BYTES
from stream_lnet.logs.grid import CHUNK_ROWS, SAMPLE_ROWS, Chunk, Layout, Row

_MAX_DEPTH = 8  # of the nested fields that can be chosen
_COMMENTS = (b"#", b"//", b"```")
_PREAMBLE = re.compile(rb"(?:\s|(?:#|//|```)[^\n]*\n)*+")
_BETWEEN = re.compile(r"(?:[\s,\[\]]|(?:#|//|```)[^\n]*\n)*")
_OBJECT_OR_ROW = re.compile(rb'\s*(?:\{\s*".*\}|\[\s*["\d-].*,.*["\d]\s*\]),?\s*$')

_Value = tuple[int, Any]  # a line and its JSON value


class _Broken(str):
    """In place of a value: a line that is not JSON."""


def is_json(head: bytes) -> bool:
    """Whether a file starts with an object or an array of them, or has objects or rows on most of its first lines."""
    start = _PREAMBLE.match(head).end()  # type: ignore[union-attr]
    lines = head[start : start + 65536].splitlines()[:20]
    objects = sum(bool(_OBJECT_OR_ROW.match(line)) for line in lines)
    return bool(re.match(rb'\[?\s*\{\s*"|\[\s*\]\s*$', head[start : start + 256])) or objects > len(lines) / 2


class JsonGrid:
    """Objects as rows. A nested field is a column named ``outer.inner``, and the places of an array are numbered.

    With ``any_count``, a field "count" is read even if none of the first objects has one.
    """

    def __init__(self, name: str, blocks: Iterator[bytes], any_count: bool) -> None:
        self._any_count = any_count
        head = next(blocks)
        start = _PREAMBLE.match(head).end()  # type: ignore[union-attr]
        first, line_end, _ = head[start:].partition(b"\n")
        first = first.strip()
        one_a_line = line_end and first not in (b"{", b"[{") and (first[:1] != b"[" or first.endswith(b"]"))
        blocks = chain([head], blocks)
        values = _line_values(blocks) if one_a_line else _document_values(blocks, name)
        first_values = list(islice(values, SAMPLE_ROWS))
        self._values = chain(first_values, values)
        objects = [(line, dict(_leaves(value))) for line, value in first_values if isinstance(value, dict)]
        self._paths = list(dict.fromkeys(path for _, leaves in objects for path in leaves))
        self.names = [".".join(path) for path in self._paths]
        self.sample = [Row.of(line, [_text(leaves.get(path)) for path in self._paths]) for line, leaves in objects]
        if first_values and not objects:
            raise InputError(f"{name}, line {first_values[0][0]}: {_fault(first_values[0][1])}")

    def chunks(self, layout: Layout) -> Iterator[Chunk]:
        paths = {role: self._paths[column] for role, column in layout.columns.items()}
        while values := list(islice(self._values, CHUNK_ROWS // 4)):
            broken = [(line, _fault(value), str(value)) for line, value in values if type(value) is not dict]
            objects = [value for _, value in values if type(value) is dict]
            lines = np.array([line for line, value in values if type(value) is dict], dtype=np.int64)
            if self._any_count and "count" not in paths and any("count" in value for value in objects):
                paths["count"] = ("count",)
            columns = {role: _column(objects, path) for role, path in paths.items()}
            if "count" in columns:  # as on a topic, an event without the field is one event
                absent = [paths["count"][0] not in value for value in objects]
                columns["count"] = ["1" if gone else cell for gone, cell in zip(absent, columns["count"], strict=True)]
            yield Chunk(pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String)), lines, broken)


def _line_values(blocks: Iterator[bytes]) -> Iterator[_Value]:
    decode, number, rest = msgspec.json.Decoder().decode, 0, b""
    for block in blocks:
        *lines, rest = (rest + block).split(b"\n")
        for line in lines:
            number += 1
            try:
                value = decode(line)
            except (msgspec.MsgspecError, RecursionError):
                line = line.strip().removeprefix(b"\xef\xbb\xbf")
                if not line or line.startswith(_COMMENTS):
                    continue
                value = _lenient(line.decode())
            if type(value) is list and value and not any(type(item) is dict for item in value):
                yield number, {str(place): item for place, item in enumerate(value, 1)}
            elif type(value) is list:
                yield from ((number, item) for item in value)
            else:
                yield number, value


def _lenient(line: str) -> Any:
    """With NaN, as Python writes it, and with a comma too many."""
    try:
        return json.loads(re.sub(r",\s*(\}?)$", r"\1", line.removesuffix(",")), strict=False)
    except (ValueError, RecursionError):
        return _Broken(line)


def _document_values(blocks: Iterator[bytes], name: str) -> Iterator[_Value]:
    decoder, text, line = json.JSONDecoder(strict=False), "", 1
    for block in chain(blocks, [b""]):
        text, done = text + block.decode(), 0
        while (start := _BETWEEN.match(text, done).end()) < len(text):  # type: ignore[union-attr]
            try:
                value, end = decoder.raw_decode(text, start)
            except (ValueError, RecursionError) as error:
                if block and len(text) - start < MAX_LINE_BYTES:
                    break  # the value may go on in the next block
                line += text.count("\n", done, getattr(error, "pos", start))
                raise InputError(f"{name}, line {line}: not valid JSON ({getattr(error, 'msg', error)})") from None
            yield line + text.count("\n", done, start), value
            line, done = line + text.count("\n", done, end), end
        text = text[done:]


def _fault(value: Any) -> str:
    return "not valid JSON" if isinstance(value, _Broken) else "not a JSON object"


def _leaves(value: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, inner in value.items():
        if isinstance(inner, dict) and len(path) < _MAX_DEPTH:
            yield from _leaves(inner, (*path, key))
        else:
            yield (*path, key), inner


def _column(values: list[Any], path: tuple[str, ...]) -> list[str | None]:
    for key in path:
        values = [value.get(key) if type(value) is dict else None for value in values]
    return [value if type(value) is str and value.isascii() else _text(value) for value in values]


def _text(value: Any) -> str | None:
    """A string or a number as a cell; anything else is no cell."""
    if type(value) is str:
        return value.encode(errors="backslashreplace").decode()  # JSON can spell half a surrogate pair
    if type(value) is int:
        return str(value)
    return repr(value).removesuffix(".0") if type(value) is float and value == value else None
