"""From the events of several lanes to complete bins, with every event counted, rejected or held."""

import json
import math
from collections.abc import Collection, Iterable
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.batch import NO_EVENTS, EventBatch, Rejection, concatenate
from stream_lnet.stream.ingest import outliers
from stream_lnet.stream.ingest.batches import batch_state, load_batch, select
from stream_lnet.stream.ingest.buffer import BinBuffer, OpenBin
from stream_lnet.stream.ingest.clock import MAX_BIN, LaneClock, bin_of, bins_of
from stream_lnet.stream.ingest.pairs import NamedPairs
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state.records import State

MAX_OPEN_ROWS = 8_000_000  # about 320 MB; past it the oldest bins close without waiting for a stalled lane
MAX_OPEN_BINS = 100_000  # about 150 MB, likewise
GAP_MEMORY = 64  # bins with events over which the mean gap is taken

_LATE = ("late", "came after its bin had closed; a longer grace period would admit it")
_AHEAD = ("time_outlier", "lies far ahead of the events around it")
_BEHIND = ("time_outlier", "lies far behind the events around it")


class Intake:
    """The clocks of all lanes and the open bins behind them. Bin indices are floats here only to be infinite."""

    def __init__(self, settings: EngineSettings) -> None:
        self._width, self._grace = settings.bin_width, settings.grace_period
        self._lanes: dict[int, LaneClock] = {}
        self._opening: dict[int, EventBatch] = {}  # by lane: accepted before it is known where the stream starts
        self._buffer = BinBuffer()
        self._rejections: list[Rejection] = []  # not yet handed over
        self._first_open = -math.inf
        self._first_in_grace = -math.inf  # below _first_open after a flush, which closes bins before their time
        self._longest_gap, self._mean_gap = 1, 1.0  # in bins, between the bins handed over
        self.last_bin: int | None = None
        self.counted = 0

    @property
    def held(self) -> int:
        waiting = [*self._opening.values(), *(clock.held for clock in self._lanes.values())]
        return sum(map(len, waiting)) + len(self._rejections)

    @property
    def watermark(self) -> float | None:
        return self._first_open * self._width if self._started else None

    @property
    def newest_time(self) -> float:
        return max((clock.time for clock in self._lanes.values()), default=-math.inf)

    @property
    def _started(self) -> bool:
        return self._first_open > -math.inf

    def lane_time(self, lane: int) -> float:
        return self._lanes[lane].time if lane in self._lanes else -math.inf

    def add(self, batch: EventBatch, lane: int) -> None:
        if not len(batch):
            return
        if lane not in self._lanes:
            self._lanes[lane] = LaneClock(self._width, self._grace)
        self._judge(batch, lane, ending=False)

    def take_rejections(self) -> list[Rejection]:
        rejections, self._rejections = self._rejections, []
        return rejections

    def advance(self, waiting_on: Collection[int] | None) -> None:
        """Close the bins that all of these lanes have left behind."""
        lanes = self._lanes if waiting_on is None else waiting_on
        limit = bin_of(min(map(self.lane_time, lanes), default=self.newest_time) - self._grace, self._width)
        if not self._started and sum(map(len, self._opening.values())) > MAX_OPEN_ROWS:
            self._start(math.inf, ending=True)
        limit = max(limit, self._overflow_limit())
        self._release(limit)
        if not self._started:
            self._start(limit, ending=False)
        if self._started:
            self._first_open = max(self._first_open, limit)
            self._first_in_grace = max(self._first_in_grace, limit)

    def flush(self, final: bool) -> None:
        """Settle the held events and close every open bin. Unless ``final``, doubtful events stay held."""
        for lane in sorted(self._lanes):
            self._judge(NO_EVENTS, lane, ending=True)
        if not self._started:
            bins, events = self._tally([*self._opening.values(), *self._held()])
            if not len(bins) or not (final or outliers.goes_on(bins, events)):
                return
            start = outliers.find_start(bins, events, self._width, ending=True)
            assert start is not None
            self._release(start + 1)
            self._start_at(start)
        self._release(self._last_believable_bin(final) + 1)
        for lane, clock in sorted(self._lanes.items()) if final else ():
            self._reject(clock.held, lane, _AHEAD)
            clock.held = NO_EVENTS
        self._first_open = max(self._first_open, bin_of(self.newest_time, self._width) + 1)
        self._first_in_grace = max(self._first_in_grace, bin_of(self.newest_time - self._grace, self._width))

    def next_closed(self) -> int | None:
        """The index of the oldest closed bin that has events and was not handed over."""
        index = self._buffer.oldest()
        return index if index is not None and index < self._first_open else None

    def first_unsettled_bin(self, default: int) -> int:
        """The oldest bin that has events, counted or held, and was not handed over."""
        bins = [int(self._bins(batch).min()) for batch in self._held() if len(batch)]
        oldest = self._buffer.oldest()
        return min([*bins, default if oldest is None else oldest])

    def open_pairs(self) -> list[NamedPairs]:
        """The events of each bin that was not handed over."""
        return [open_bin.events() for _, open_bin in self._buffer.oldest_first()]

    def pop(self) -> OpenBin:
        """Hand over the bin that `next_closed` named."""
        index = self._buffer.oldest()
        if index is not None and self.last_bin is not None:
            self._longest_gap = max(self._longest_gap, index - self.last_bin)
            self._mean_gap += (min(index - self.last_bin, GAP_MEMORY * self._mean_gap) - self._mean_gap) / GAP_MEMORY
        self.last_bin = index
        return self._buffer.pop()

    def _judge(self, batch: EventBatch, lane: int, ending: bool) -> None:
        verdicts = self._lanes[lane].judge(batch, self._first_in_grace, ending)
        self._reject_late(verdicts.late, lane)
        if len(verdicts.outliers):
            behind = verdicts.outliers.time <= -MAX_BIN * self._width
            self._reject(select(verdicts.outliers, behind), lane, _BEHIND)
            self._reject(select(verdicts.outliers, ~behind), lane, _AHEAD)
        self._accept(verdicts.accepted, lane)

    def _accept(self, batch: EventBatch, lane: int) -> None:
        if not len(batch):
            return
        if not self._started:
            self._opening[lane] = concatenate([self._opening.get(lane, NO_EVENTS), batch])
            return
        # Events in time for a bin that a flush closed early go into the next one.
        if len(events := select(batch, batch.count > 0)):  # a count of 0 has moved the clock, and says no more
            self._buffer.add(events, np.maximum(self._bins(events), int(self._first_open)))
        self.counted += len(batch)

    def _release(self, before: float) -> None:
        for lane, clock in sorted(self._lanes.items()):
            if len(batch := clock.release(before)):
                late = self._bins(batch) < self._first_in_grace
                self._reject_late(select(batch, late), lane)
                self._accept(select(batch, ~late), lane)

    def _start(self, limit: float, ending: bool) -> None:
        """Fix the first bin, if the bins before ``limit`` are enough to tell."""
        if limit > -math.inf:
            bins, events = self._tally(self._opening.values())
            start = outliers.find_start(bins[bins < limit], events[bins < limit], self._width, ending)
            if start is not None:
                self._start_at(start)

    def _start_at(self, start: int) -> None:
        self._first_open = self._first_in_grace = float(start)
        opening, self._opening = self._opening, {}
        for lane, batch in sorted(opening.items()):
            stray = self._bins(batch) < start
            self._reject(select(batch, stray), lane, _BEHIND)
            self._accept(select(batch, ~stray), lane)

    def _last_believable_bin(self, final: bool) -> int:
        known = [] if self.last_bin is None else [self.last_bin]
        known += [index for index, _ in self._buffer.oldest_first()]
        known = known or [int(self._first_open)]
        bins, events = self._tally(self._held())
        ahead = bins > known[-1]
        gaps = np.diff(np.union1d(known, bins[~ahead & (bins > known[0])]))
        trusted = self.counted + int(events[~ahead].sum())
        bins, events = np.append(known[-1], bins[ahead]), np.append(0, events[ahead])
        if not final:
            return outliers.find_pause(bins, events, mean_gap=self._mean_gap)
        longest_gap = int(gaps.max(initial=self._longest_gap))
        return outliers.find_end(bins, events, self._width, trusted=trusted, longest_gap=longest_gap)

    def _overflow_limit(self) -> float:
        """The bin before which all must close for the rest to fit in memory."""
        limit, rows, bins = -math.inf, self._buffer.rows, len(self._buffer)
        if rows <= MAX_OPEN_ROWS and bins <= MAX_OPEN_BINS:
            return limit
        for index, open_bin in self._buffer.oldest_first():
            if rows <= MAX_OPEN_ROWS and bins <= MAX_OPEN_BINS:
                break
            limit, rows, bins = index + 1.0, rows - open_bin.rows, bins - 1
        return limit

    def _held(self) -> list[EventBatch]:
        return [clock.held for clock in self._lanes.values()]

    def _bins(self, batch: EventBatch) -> NDArray[np.int64]:
        return bins_of(np.require(batch.time, np.float64, ["C", "W"]), self._width)

    def _tally(self, batches: Iterable[EventBatch]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The bins that hold events, in order, and the number of events in each."""
        return np.unique(np.concatenate([self._bins(batch) for batch in [NO_EVENTS, *batches]]), return_counts=True)

    def _reject_late(self, batch: EventBatch, lane: int) -> None:
        if len(batch):
            absurd = batch.time < max(self.lane_time(lane), self._first_open * self._width) - outliers.ABSURD_GAP
            self._reject(select(batch, absurd), lane, _BEHIND)
            self._reject(select(batch, ~absurd), lane, _LATE)

    def _reject(self, batch: EventBatch, lane: int, why: tuple[str, str]) -> None:
        reason, cause = why
        columns = (batch.source, batch.target, batch.time.tolist(), batch.count.tolist(), batch.origin.tolist())
        for source, target, time, count, origin in zip(*columns, strict=True):
            content = json.dumps({"source": source, "target": target, "time": time, "count": count})
            self._rejections.append(Rejection(reason, f"time {time:.15g} {cause}", origin, lane, content))

    def state(self) -> State:
        return {
            "lanes": {str(lane): clock.state() for lane, clock in sorted(self._lanes.items())},
            "opening": {str(lane): batch_state(batch) for lane, batch in sorted(self._opening.items())},
            "buffer": self._buffer.state(),
            "rejections": [asdict(rejection) for rejection in self._rejections],
            "limits": [self._first_open, self._first_in_grace],
            "gaps": [self._longest_gap, self._mean_gap],
            "last_bin": self.last_bin,
            "counted": self.counted,
        }

    def load(self, state: State) -> None:
        for lane, stored in state["lanes"].items():
            self._lanes[int(lane)] = LaneClock(self._width, self._grace)
            self._lanes[int(lane)].load(stored)
        self._opening = {int(lane): load_batch(stored) for lane, stored in state["opening"].items()}
        self._buffer.load(state["buffer"])
        self._rejections = [Rejection(**stored) for stored in state["rejections"]]
        self._first_open, self._first_in_grace = state["limits"]
        self._longest_gap, self._mean_gap = state["gaps"]
        self.last_bin, self.counted = state["last_bin"], state["counted"]
