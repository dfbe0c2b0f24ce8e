"""Reading files into checked rows: it picks each file's format and layout, and says what it took."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO

import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.logs.badrows import LINE_BITS, BadRows
from stream_lnet.logs.binary import ParquetGrid, SheetGrid
from stream_lnet.logs.checking import Checker
from stream_lnet.logs.columns import choose_columns, label
from stream_lnet.logs.decoding import text_blocks
from stream_lnet.logs.delimited import DelimitedGrid
from stream_lnet.logs.files import LogFile, naming_damage
from stream_lnet.logs.grid import Chunk, Grid, Layout
from stream_lnet.logs.header import Table, find_table
from stream_lnet.logs.jsonlines import JsonGrid, is_json
from stream_lnet.logs.options import LogOptions
from stream_lnet.logs.timecolumn import UnsettledOrder
from stream_lnet.messages.batch import EventBatch
from stream_lnet.messages.names import are_two_sided, plain
from stream_lnet.messages.text import counted


class Reader:
    """Reads the files of one log, one after another."""

    def __init__(self, options: LogOptions, note: Callable[[str], None], warn: Callable[[str], None]) -> None:
        self._options, self._note, self._warn = options, note, warn
        self.files: list[str] = []
        self.bad = BadRows(self.files)
        self.two_sided = False  # the columns' names suggest a bipartite network
        self.checkers: list[Checker] = []
        self._said: set[str] = set()
        # Chunks wait on disk until a later date shows whether the day or the month comes first.
        self._unsettled: list[tuple[str, Checker, int, int]] = []  # file, its checker, offset, size
        self._shelf: IO[bytes] = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115

    def read(self, file: LogFile) -> Iterator[EventBatch]:
        """The rows of one file, except those that ``finish`` gives."""
        self.files.append(file.name)
        with naming_damage(file.name):
            grid = self._open(file)
            table = find_table(grid.sample, self._options) if grid.names is None else Table(grid.names, grid.sample)
            if not table.rows:
                self._warn(f"{file.name} {'has a header and no rows' if table.names else 'is empty'}.")
                return
            with _in(file.name):
                layout = choose_columns(table, self._options)
            self._describe(file.name, table, layout)
            base, delimiter = (len(self.files) - 1) << LINE_BITS, getattr(grid, "delimiter", None)
            checker = Checker(table, layout, self._options, base=base, delimiter=delimiter, warn=self._warn)
            self.checkers.append(checker)
            for chunk in grid.chunks(layout):
                with _in(file.name):
                    try:
                        yield checker.check(chunk, self.bad)
                    except UnsettledOrder:
                        self._shelve(file.name, checker, chunk)

    def finish(self) -> Iterator[EventBatch]:
        """The rows whose dates had to wait. A file that shows no order takes that of the others, if they agree."""
        orders = {checker.times.order for checker in self.checkers} - {None}
        for name, checker, offset, size in self._unsettled:
            if len(orders) == 1:
                checker.times.order = checker.times.order or next(iter(orders))
            self._shelf.seek(offset)
            cells = pl.read_ipc_stream(self._shelf.read(size))
            with _in(name):
                yield checker.check(Chunk(cells.drop("line"), cells["line"].to_numpy()), self.bad)
        if orders and self._options.time_format is None:
            self._note(f"Dates are {' and '.join(sorted(map(str, orders)))}.")

    def close(self) -> None:
        self._shelf.close()
        self.bad.close()

    def _open(self, file: LogFile) -> Grid:
        if file.form == "parquet":
            return ParquetGrid(file)
        if file.form == "workbook":
            return SheetGrid(file, self._options.sheet, self._note)
        blocks = text_blocks(file, self._options.encoding, self._warn)
        head = next(blocks, b"")
        if self._options.delimiter is None and is_json(head):
            return JsonGrid(file.name, chain([head], blocks), any_count=self._options.count is None)
        return DelimitedGrid(file.name, chain([head], blocks), self._options.delimiter, self._warn)

    def _describe(self, name: str, table: Table, layout: Layout) -> None:
        if table.above:
            self._note(f"{name}: skipped {counted(table.above, 'line')} of title above the table.")
        labels = {role: label(table, column) for role, column in layout.columns.items()}
        if "clock" in labels:
            labels["time"] += f" with {labels.pop('clock')}"
        taken = ", ".join(f"{role} = {text}" for role, text in labels.items())
        if taken not in self._said:
            self._said.add(taken)
            self._note(f"Columns of {name}: {taken}.")
        names = dict(enumerate(layout.names))
        self.two_sided |= are_two_sided(names.get(layout.source, ""), names.get(layout.target, ""))
        for column in names.keys() - layout.columns.values():
            if plain(names[column]) == "network" and len(set(table.values(column))) > 1:
                self._warn(f"{name} names several networks; a log is read as one. Split it to keep them apart.")
            if plain(names[column]) == "weight" and self._options.count is None and layout.count is None:
                self._note(f"Each row is one event; to count by {label(table, column)}, give --count {column + 1}.")

    def _shelve(self, name: str, checker: Checker, chunk: Chunk) -> None:
        checker.check(Chunk(chunk.cells.clear(), chunk.lines[:0], chunk.broken), self.bad)
        data = chunk.cells.with_columns(line=chunk.lines).write_ipc_stream(None, compression="lz4").getvalue()
        self._unsettled.append((name, checker, self._shelf.tell(), self._shelf.write(data)))


@contextmanager
def _in(name: str) -> Iterator[None]:
    """Put the file's name before the message of an error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
