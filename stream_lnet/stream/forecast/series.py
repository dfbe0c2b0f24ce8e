"""The series that are forecast: what they measure, how they are named, and the table that holds them."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import grown
from stream_lnet.stream.forecast.keys import heaviest, locate
from stream_lnet.stream.state.records import unstored

MAX_SERIES = 32_768  # about 15 MB; past it the lightest make room
MAX_ARRIVALS = 2048  # new series a bin, once the table is full: the largest
MOST_FREE, FEWEST_FREE = 0.3, 256  # the share of the rows, and the number, from which the free ones are dropped
HISTORY = 32  # bins of each series that are kept for merging
FREE, MISSING = -1, -1  # the key of an unused row; the row of a key that has none
TOTAL_ROW = 0
FAST, SLOW = 0, 1  # the two baselines

Keys = NDArray[np.int64]
Rows = NDArray[np.intp]
Values = NDArray[np.float64]

ROLE_BITS = 30  # in a key
MEASURE_SHIFT = 2 * ROLE_BITS


class Measure(IntEnum):
    """What a series counts in each bin. In an undirected network both ends of an event count as its sender."""

    TOTAL = 0
    PAIR = 1
    SENT = 2
    RECEIVED = 3
    TARGETS = 4  # distinct partners
    SOURCES = 5
    STRAYS = 6  # first contacts, each weighted by how little the fit expects it


SERIES = np.dtype(
    [
        ("key", "i8"),
        ("born", "i8"),  # the first bin that the calendar knows of it
        ("clean", "i8"),  # the first after an incident that outlasted a turn of the stream's own period
        ("held", "f4"),  # bins for which it has been in an incident
        ("idle", "f4"),  # bins since its last event
        ("mass", "f4"),  # its events, slowly forgotten: its claim to a row
        ("presence", "f4"),  # the share of recent bins with events
        ("memory", "f4"),  # bins behind its levels
        ("scale", "f4"),  # of its values over those in the calendar; not 1 once replicas are pooled
        ("lead", "i1"),  # the baseline to quote: the slow one, unless it is far worse and no calendar helps it
        ("former", "f4"),  # its level before a change that it may yet come back from, or NaN
        ("former_bins", "f4"),  # since then
        # Exponentially weighted means, fast and slow: of itself, its own calendar (or NaN), and that of the total.
        ("level", "f8", (2,)),
        ("own_basis", "f8", (2,)),
        ("shared_basis", "f8", (2,)),
        # Exponentially weighted sums of its errors.
        ("weight", "f4"),
        ("squares", "f4", (2,)),  # of log ratios, against each baseline
        ("products", "f4"),  # of successive log ratios
        ("last_error", "f4"),
        ("pearson", "f4", (2,)),  # squared differences, and expected counts
        # Page's CUSUM: the present run away from the slow forecast, and the noise as it was before that began.
        ("run_sign", "i1"),
        ("run_stratum", "i1"),
        ("run_length", "f4"),
        ("run_bins", "f4"),  # those that added to it
        ("run_peak", "f4"),  # its highest standard score
        ("run_cusum", "f8"),
        ("run_crest", "f8"),  # the highest that this has been
        ("run_observed", "f8"),
        ("run_expected", "f8"),
        ("run_extremes", "f8", (2,)),  # the two largest differences of a bin from its forecast
        ("run_noise", "f4", (3,)),  # variance of the log ratio, its autocorrelation, and the dispersion
    ],
    align=True,
)
_BLANK = np.zeros(1, SERIES)
_BLANK["key"] = FREE
_BYTES = np.dtype((np.void, SERIES.itemsize))  # NumPy copies a row field by field, unless it is seen as this


def keys_of(measure: Any, first: Any = 0, second: Any = 0) -> Keys:
    """Return the keys of series: a measure, its node or source, and a pair's target. Nodes are roles."""
    measure, first, second = (np.asarray(part, np.int64) for part in (measure, first, second))
    return measure << MEASURE_SHIFT | first << ROLE_BITS | second


def parts_of(keys: Keys) -> tuple[Keys, Keys, Keys]:
    """Return the measures and both nodes of keys. A node's series gives its node twice, and the total -1."""
    measure, first, second = (
        keys >> MEASURE_SHIFT,
        keys >> ROLE_BITS & (1 << ROLE_BITS) - 1,
        keys & (1 << ROLE_BITS) - 1,
    )
    first = np.where(measure > Measure.TOTAL, first, -1)
    return measure, first, np.where(measure == Measure.PAIR, second, first)


@dataclass
class SeriesTable:
    """One row for each series. A series keeps its row within a step, and its key for life."""

    rows: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, SERIES))
    # Rings of the newest steps. A step is a bin, or several empty ones.
    observed: NDArray[np.float32] = field(default_factory=lambda: np.zeros((HISTORY, 0), np.float32))
    expected: NDArray[np.float32] = field(default_factory=lambda: np.zeros((HISTORY, 0), np.float32))
    starts: NDArray[np.int64] = field(default_factory=lambda: np.zeros(HISTORY, np.int64))
    steps: int = 0
    _sorted: tuple[Keys, Rows] | None = unstored(lambda: None)  # the keys in use and one past all, and their rows

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def keys(self) -> Keys:
        return self.rows["key"]

    @property
    def is_full(self) -> bool:
        """Return whether arrivals may have been turned away."""
        most = MAX_SERIES - MAX_ARRIVALS
        return len(self) > most and bool(np.count_nonzero(self.keys != FREE) > most)

    @property
    def oldest(self) -> int:
        """Return the first bin that the rings still hold."""
        return int(self.starts[max(self.steps - HISTORY, 0) % HISTORY])

    def find(self, keys: Keys) -> Rows:
        """Return the row of each key, or ``MISSING``."""
        if self._sorted is None:
            rows = (self.keys != FREE).nonzero()[0]
            order = (known := self.keys[rows]).argsort()
            self._sorted = np.append(known[order], np.iinfo(np.int64).max), np.append(rows[order], MISSING)
        known, rows = self._sorted
        places, found = locate(known, np.ascontiguousarray(keys).ravel())
        return np.where(found, rows.take(places), MISSING).reshape(np.shape(keys))

    def admit(self, keys: Keys, sizes: Values, pinned: Rows) -> tuple[Rows, Rows]:
        """Give blank rows to new keys, the largest first. Return the positions of those admitted, and their rows."""
        free = np.flatnonzero(self.keys == FREE)
        room = len(free) + MAX_SERIES - len(self)
        chosen = heaviest(sizes, room, max(room, MAX_ARRIVALS))
        if (short := len(chosen) - room) > 0:
            claim = self.rows["mass"].copy()
            claim[free] = claim[pinned] = np.inf
            lightest = heaviest(-claim, short, short)
            self.release(lightest := lightest[np.isfinite(claim[lightest])])
            free = np.union1d(free, lightest)
        if len(chosen) > len(free):
            self._grow(min(max(len(self) + len(chosen) - len(free), len(self) * 5 // 4), MAX_SERIES))
            free = np.flatnonzero(self.keys == FREE)
        chosen = chosen[: len(free)]
        rows = free[: len(chosen)]
        self._enlist(rows, keys[chosen])
        return chosen, rows

    def rename(self, rows: Rows, keys: Keys | int) -> None:
        self.rows["key"][rows] = keys
        self._sorted = None

    def _enlist(self, rows: Rows, keys: Keys) -> None:
        """Name free rows. Sorting all keys again would cost more than the rest of a light bin."""
        self.rows["key"][rows] = keys
        if self._sorted is not None:
            known, places = np.concatenate([self._sorted[0], keys]), np.concatenate([self._sorted[1], rows])
            order = known.argsort(kind="stable")  # linear on two sorted runs
            self._sorted = known[order], places[order]

    def release(self, rows: Rows) -> None:
        if len(rows):
            self.rows.view(_BYTES)[rows] = _BLANK.view(_BYTES)
            self.observed[:, rows] = self.expected[:, rows] = 0
            if self._sorted is not None:
                kept = np.ones(len(self) + 1, bool)  # the last place is for the key past all
                kept[rows] = False
                kept = kept.take(self._sorted[1])
                self._sorted = self._sorted[0][kept], self._sorted[1][kept]

    def compact(self) -> Rows | None:
        """Drop the free rows if there are many, as after a scan. Return the rows that were kept."""
        kept = (self.keys != FREE).nonzero()[0]
        if len(self) - len(kept) < max(MOST_FREE * len(self), FEWEST_FREE):
            return None
        self.rows, self._sorted = self.rows.take(kept), None
        self.observed, self.expected = self.observed.take(kept, 1), self.expected.take(kept, 1)
        return kept

    def record(self, start: int, observed: Values, expected: Values) -> None:
        """Append a step to the rings."""
        place = self.steps % HISTORY
        self.starts[place], self.observed[place], self.expected[place] = start, observed, expected
        self.steps += 1

    def history(self, rows: Any) -> tuple[NDArray[np.int64], Values, Values]:
        """Return the first bin of each recent step, and (steps, rows) what was observed and expected in it."""
        places = np.arange(max(self.steps - HISTORY, 0), self.steps) % HISTORY
        observed, expected = (ring[:, rows][places].astype(np.float64) for ring in (self.observed, self.expected))
        return self.starts[places], observed, expected

    def _grow(self, size: int) -> None:
        old = len(self)
        self.rows = np.concatenate([self.rows.view(_BYTES), _BLANK.view(_BYTES).repeat(size - old)]).view(SERIES)
        self.observed, self.expected = (grown(ring, size - old, axis=1) for ring in (self.observed, self.expected))
