"""The files that ``simulate`` writes."""

import gzip
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.files import replacing
from stream_lnet.messages.batch import EventBatch
from stream_lnet.messages.text import quoted

STANDARD_OUTPUT = Path("-")
_COLUMNS = {"source": pl.String, "target": pl.String, "time": pl.Float64}
_TEXT_FORMATS = (".csv", ".tsv", ".jsonl")


def truth_path(events: Path) -> Path | None:
    """Where the truth of an event file goes.

    >>> truth_path(Path("ring.csv.gz")).name
    'ring.truth.json'
    """
    return None if events == STANDARD_OUTPUT else events.parent / f"{_uncompressed(events).stem}.truth.json"


def write_events(batches: Iterable[EventBatch], path: Path, followed: bool = False) -> int:
    """Write source, target and time in the format that the name gives, and return the number of events.

    The file appears when it is whole, unless it is text that is ``followed`` as it grows.
    """
    frames = (pl.DataFrame([b.source, b.target, pl.Series(b.time)], _COLUMNS, orient="col") for b in batches)
    if path == STANDARD_OUTPUT:
        return _write_text(frames, sys.stdout.buffer, ".csv")
    form = _uncompressed(path).suffix.lower()
    if form not in _TEXT_FORMATS and path.suffix.lower() != ".parquet":
        raise InputError(
            f"--out is {quoted(path)}: it should end in .csv, .tsv or .jsonl (and perhaps .gz), or .parquet"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        file = stack.enter_context(path.open("wb") if followed and form in _TEXT_FORMATS else replacing(path))
        if _compressed(path):
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(path.name, "wb", 6, file, mtime=0)))
        if form in _TEXT_FORMATS:
            return _write_text(frames, file, form)
        table = pl.concat([pl.DataFrame(schema=_COLUMNS), *frames])
        table.write_parquet(file)
        return len(table)


def _write_text(frames: Iterable[pl.DataFrame], file: IO[bytes], form: str) -> int:
    separator, events = "\t" if form == ".tsv" else ",", 0
    if form != ".jsonl":
        file.write(f"{separator.join(_COLUMNS)}\n".encode())
    for frame in frames:
        text = frame.write_ndjson() if form == ".jsonl" else frame.write_csv(include_header=False, separator=separator)
        file.write(text.encode())
        file.flush()  # a paced stream is read as it is written
        events += len(frame)
    return events


def _compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if _compressed(path) else path
