"""From a chunk of cells to checked events, and a cause for each row that gives none."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.logs.badrows import BadRows
from stream_lnet.logs.grid import Chunk, Layout
from stream_lnet.logs.header import Table
from stream_lnet.logs.numbers import NumberReader
from stream_lnet.logs.options import LogOptions
from stream_lnet.logs.timecolumn import TimeReader
from stream_lnet.messages.batch import MAX_COUNT, MAX_ID_LENGTH, EventBatch
from stream_lnet.messages.numbering import number_by_hash

_PADDING = r"^[\s\x00\x{200b}\x{feff}]+|[\s\x00\x{200b}\x{feff}]+$"


class Checker:
    """Checks the chunks of one file. ``base`` plus a line is a row's origin."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        options: LogOptions,
        *,
        base: int,
        delimiter: str | None,
        warn: Callable[[str], None],
    ) -> None:
        names = dict(enumerate(layout.names))
        self._header = {role: names.get(column) for role, column in layout.columns.items()}
        self._base, self._pattern = base, options.time_format if "%" in (options.time_format or "") else None
        self._counts = NumberReader(options.decimal, delimiter)
        self.times = TimeReader(table.values(layout.time), self._header["time"] or "", options, warn)

    def check(self, chunk: Chunk, bad: BadRows) -> EventBatch:
        """The chunk's events. Leaves ``bad`` as it was if the times raise ``UnsettledOrder``."""
        cells, origin = chunk.cells, chunk.lines + self._base
        if "clock" in cells.columns:
            day = pl.col("time").cast(pl.String).str.replace(r"[ T]00:00:00(\.0*)?$", "")
            cells = cells.with_columns(time=day + " " + pl.col("clock").cast(pl.String).str.strip_chars())
        time = self.times.read(cells["time"]) if len(cells) else np.zeros(0)
        ids, codes = number_by_hash(pl.concat([cells["source"], cells["target"]], rechunk=False))
        ids = _tidy(ids)
        counted = "count" in cells.columns
        count = self._counts.read(cells["count"]).to_numpy() if counted else np.ones(len(cells))
        rows = EventBatch(ids, codes[: len(cells)], codes[len(cells) :], time, count, origin)

        length = ids.str.len_chars().to_numpy()
        faults = [("bad_time", self._time_fault(), np.isnan(time))]
        if len(length) and not 0 < length.min() <= length.max() <= MAX_ID_LENGTH:
            for role, used in (("source", length[rows.source_code]), ("target", length[rows.target_code])):
                faults.append(("bad_id", f"the {role} is missing", used == 0))
                faults.append(("bad_id", f"the {role} is over {MAX_ID_LENGTH} characters long", used > MAX_ID_LENGTH))
        if counted:
            cause = f"the count is not a number from 0 to {MAX_COUNT:,}"
            faults.append(("bad_count", cause, ~((count >= 0) & (count <= MAX_COUNT))))
        if chunk.broken:
            lines, causes, texts = zip(*chunk.broken, strict=True)
            bad.add("malformed", np.array(lines) + self._base, pl.Series(causes), pl.Series(texts))
        if not any(wrong.any() for _, _, wrong in faults):
            return rows
        good = ~self._repeats_header(chunk.cells)
        for reason, cause, wrong in faults:
            if (wrong := wrong & good).any():
                shown = pl.concat_str(pl.all().cast(pl.String).fill_null(""), separator=", ")
                bad.add(reason, origin[wrong], cause, chunk.cells.filter(wrong).select(shown).to_series())
                good &= ~wrong
        return rows.rows(good).compacted()

    def _time_fault(self) -> str:
        if self._pattern:
            return f"the time does not fit --time-format '{self._pattern}'"
        return "the time is missing, or is no number or date that is known here (see --time-format)"

    def _repeats_header(self, cells: pl.DataFrame) -> NDArray[np.bool_]:
        """As where files were joined."""
        same = (
            pl.col(role).cast(pl.String).str.strip_chars().eq_missing(self._header[role] or "\n")
            for role in ("target", "time")
        )
        return cells.select(pl.all_horizontal(same)).to_series().to_numpy()


def _tidy(ids: pl.Series) -> pl.Series:
    """Without padding, and with accents in one form, so that ids which look the same are the same."""
    ids = ids.fill_null("")
    if ids.str.contains(r"[^!-~]").any():
        return ids.str.replace_all(_PADDING, "").str.normalize("NFC")
    return ids
