"""Volume, temporal embedding and regimes of one network over its whole history, in bounded memory."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from stream_lnet.messages.updates import Interval, Update

MAX_POINTS = 3000  # a couple to a pixel on a wide screen
EXACT_POINTS = 1000  # the newest are never pooled: they are what someone on call looks at
MAX_INTERVALS = 2000  # more bands than this cannot be told apart


@dataclass(frozen=True, slots=True)
class _Point:
    start: float
    end: float
    events: float
    temporal: tuple[float, ...]  # empty where there was no fit
    updates: int = 1

    def pool(self, later: "_Point") -> "_Point":
        events, temporal = self.events + later.events, later.temporal or self.temporal
        if events and len(self.temporal) == len(later.temporal):
            pairs = zip(self.temporal, later.temporal, strict=True)
            temporal = tuple((self.events * old + later.events * new) / events for old, new in pairs)
        return _Point(self.start, later.end, events, temporal, self.updates + later.updates)


class Timeline:
    """Keeps every event in its totals; past `MAX_POINTS`, old bins are pooled into wider points."""

    def __init__(self) -> None:
        self._points: list[_Point] = []
        self._intervals: deque[Interval] = deque(maxlen=MAX_INTERVALS)
        self._pool_size = 1
        self._bin_width: float | None = None

    def add(self, update: Update) -> None:
        # After a failover the service can go back to its last checkpoint and close the same bins again.
        while self._points and self._points[-1].start >= update.start:
            self._points.pop()
        temporal = () if update.temporal is None or not update.events else tuple(update.temporal.tolist())
        self._points.append(_Point(float(update.start), float(update.end), float(update.events), temporal))
        if update.events and self._bin_width is None:
            self._bin_width = float(update.end - update.start)
        if update.intervals:
            self._replace_intervals(update.intervals)
        if len(self._points) > MAX_POINTS:
            self._pool_old_points()

    def view(self) -> dict[str, Any]:
        """Columns for the page. ``temporal`` has a row for each point, empty where there was no fit."""
        return {
            "bin_width": self._bin_width,
            "start": [point.start for point in self._points],
            "end": [point.end for point in self._points],
            "events": [point.events for point in self._points],
            "temporal": [[float(f"{value:.4g}") for value in point.temporal] for point in self._points],
            "intervals": [
                {"start": float(interval.start), "end": float(interval.end), "regime": int(interval.regime)}
                for interval in self._intervals
            ],
        }

    def _replace_intervals(self, intervals: Sequence[Interval]) -> None:
        first, *rest = intervals
        while self._intervals and self._intervals[-1].start >= first.start:
            self._intervals.pop()
        if self._intervals and self._intervals[-1].end > first.start:
            cut = self._intervals.pop()
            if cut.regime == first.regime:  # the same interval, whose beginning has slid out of the window
                first = replace(first, start=cut.start)
            else:
                self._intervals.append(replace(cut, end=first.start))
        self._intervals.extend([first, *rest])

    def _pool_old_points(self) -> None:
        old, exact = self._points[:-EXACT_POINTS], self._points[-EXACT_POINTS:]
        while True:
            pooled = old[:1]
            for point in old[1:]:
                if pooled[-1].updates + point.updates <= self._pool_size:
                    pooled[-1] = pooled[-1].pool(point)
                else:
                    pooled.append(point)
            if len(pooled) <= 0.9 * len(old):  # free enough room that pooling stays rare
                break
            self._pool_size *= 2
        self._points = pooled + exact
