"""The engine: events in, and for each bin that closes, alerts and embeddings out.

    closed bin ▶ forecast ▶ scores, at each scale ▶ calibrate ▶ merge ▶ incidents ▶ explain
                    ▲                                             │         │
                    └─ warm-started fit, on the merged intervals ◀┘         │
                    └──────────────── what not to learn from ───────────────┘

`Engine._detect` and `Engine._judge` are this diagram. The rest feeds them, and stores what they have learned.
"""

import copy
import logging
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import in_parallel, serial_blas
from stream_lnet.errors import CheckpointError
from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.batch import EventBatch, Rejection
from stream_lnet.messages.updates import Embeddings, Update
from stream_lnet.stream.fit.published import Departed, embeddings_of
from stream_lnet.stream.forecast.contacts import Tally
from stream_lnet.stream.forecast.series import TOTAL_ROW
from stream_lnet.stream.incidents.scene import Scene
from stream_lnet.stream.ingest.clock import bin_of
from stream_lnet.stream.scores.base import Scale, Step
from stream_lnet.stream.scores.selection import merge_changes
from stream_lnet.stream.scores.series import SeriesScale
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import snapshot
from stream_lnet.stream.state.migration import migrate
from stream_lnet.stream.state.parts import Parts, unpack

FIXED_SETTINGS = ("bin_width", "kind", "ranks", "window_bins")  # those that give a saved state its shape
_THREADED_PAIRS = 5000  # the work for a lighter bin is mostly Python's, which threads would only slow
_THREADED_NODES = 30_000  # past this the fit alone keeps the threads busy, and the two peaks of memory would add up

_log = logging.getLogger(__name__)


class Engine:
    """Watches one network. Its results are a function of the events and the settings alone.

    Every event given to `add` is counted, returned once as a rejection, or held. The state is consistent
    between any two updates, so an iterator of updates may be interrupted for a checkpoint, or dropped.
    """

    def __init__(self, settings: EngineSettings, network: str = "") -> None:
        self.settings, self.network = settings, network
        self._parts = Parts.of(settings)
        self._next_bin: int | None = None  # the first that no update has covered
        self._silent_until: int | None = None  # the bins before this were last looked at for a live silence
        self._open: tuple[Any, Tally] = None, Tally()  # the events of the open bins, and when they were counted

    def _detect(self, left_out: float) -> list[Alert]:
        """Take the newest bin of the window, of which ``left_out`` events are in no pair, once round the loop."""
        parts, window, slots = self._parts, self._parts.window, self._parts.window.nodes.slots
        forecaster, tracker, damper, incidents = parts.forecaster, parts.tracker, parts.damper, parts.incidents

        forecast = forecaster.forecast(window.bins, slots, left_out, tracker.lift, self.settings.zone, incidents.keys)
        held = incidents.held(forecaster.table)
        forecast = forecaster.allow_for(forecast, incidents.local_rows(forecaster.table), not held[TOTAL_ROW])
        reweighed, cuts = damper.push(window.bins, forecaster.peers.unit), tuple(incidents.regimes.starts)
        step = Step(forecaster, forecast, held, damper.bins, slots, damper.noise, reweighed, cuts)

        # A bin is judged by earlier fits alone, so its own can run meanwhile, on the intervals merged so far.
        refit = partial(tracker.update, damper.bins, cuts, slots, window.pushed)
        judge = partial(self._judge, step, parts.pattern, parts.groups)
        jobs: list[Callable[[], Any]] = [refit, judge]  # the caller takes the first, so helpers stay free to share it
        side_by_side = len(window.bins[-1].count) >= _THREADED_PAIRS and slots <= _THREADED_NODES
        alerts: list[Alert] = in_parallel(call, jobs, side_by_side)[1]

        parts.pattern.review(step, parts.groups.baseline.start, tracker.freeze)
        parts.groups.baseline.review(step.window, step.noise, tracker.positions)
        return alerts

    def _judge(self, step: Step, *regime_scales: Scale) -> list[Alert]:
        """Score a step, calibrate, merge, follow the incidents, and let the forecast learn from all that is not one."""
        parts, series = self._parts, SeriesScale()
        scales = [series, *regime_scales]

        scores = [scale.score(step) for scale in scales]
        null = parts.calibration.null(scores, self.settings.false_alert_rate)
        changes = merge_changes(step, scales, scores, null) if self.warm_up == 1 else []
        scene = Scene(self.network, self.settings, step, parts.window, null, series, parts.pattern, parts.groups)
        alerts = parts.incidents.update(scene, changes)

        if step.window:
            bars = null.bars if self.warm_up == 1 else None
            parts.calibration.learn(scores, bars, scene.outcomes, len(step.window[-1].count))
        if self.warm_up < 1:  # what changes now is the normal to start from
            parts.forecaster.relearn(series.best(scores[0].material >= null.bars[scores[0].family]))
        trust = np.where(step.held, np.nan, series.trust(null.bars))
        parts.forecaster.learn(
            step.forecast, trust, parts.window.bins[-1] if step.window else None, parts.incidents.keys
        )
        return alerts

    def _judge_gap(self, start: int, end: int, whole: bool = True) -> Iterator[Alert]:
        """Take empty bins round the loop. They have no pattern, but every series is told of them."""
        forecaster = self._parts.forecaster
        for index, bins in forecaster.calendar.gap_steps(start, end, whole):
            forecast = forecaster.forecast_gap(index, bins, self.settings.zone)
            yield from self._judge(Step(forecaster, forecast, self._parts.incidents.held(forecaster.table)))

    @property
    def counted(self) -> int:
        """The number of events put into bins."""
        return self._parts.intake.counted

    @property
    def held(self) -> int:
        """The number of events neither counted nor returned as rejected."""
        return self._parts.intake.held

    @property
    def watermark(self) -> float | None:
        """The time before which all bins are closed. It never falls."""
        return self._parts.intake.watermark

    @property
    def warm_up(self) -> float:
        """From 0 to 1; alerts can come at 1."""
        return min(1.0, self._parts.window.pushed / self.settings.warm_up_bins)

    def lane_time(self, lane: int) -> float | None:
        """The newest trusted time of a lane."""
        time = self._parts.intake.lane_time(lane)
        return time if np.isfinite(time) else None

    def add(self, batch: EventBatch, lane: int = 0) -> list[Rejection]:
        """Buffer the next events of a lane, without fitting. The rejections may concern events held earlier."""
        self._parts.intake.add(batch, lane)
        return self.take_rejections()

    def take_rejections(self) -> list[Rejection]:
        """Those not yet returned: `advance` can find some."""
        return self._parts.intake.take_rejections()

    def advance(self, waiting_on: Collection[int] | None = None) -> Iterator[Update]:
        """Close the bins behind the least clock of these lanes, less the grace period.

        None means every lane seen so far. A lane without a clock holds all bins open; with no lane to wait on,
        the newest clock counts.
        """
        self._parts.intake.advance(waiting_on)
        return self._updates()

    def flush(self, final: bool = True) -> tuple[list[Rejection], Iterator[Update]]:
        """Settle the held events and close every open bin. The engine stays usable.

        For a stream that may resume, ``final=False`` keeps doubtful events held where the end of a log rejects them.
        """
        self._parts.intake.flush(final)
        return self._parts.intake.take_rejections(), self._updates()

    def replay(
        self, batches: Iterable[EventBatch], on_rejections: Callable[[list[Rejection]], None]
    ) -> Iterator[Update]:
        """Take a whole log, and close its last bins."""
        for batch in batches:
            on_rejections(self.add(batch))
            yield from self.advance()
        rejections, updates = self.flush()
        on_rejections(rejections)
        yield from updates

    def silence(self, elapsed: float) -> list[Update]:
        """After a flush, report that no event has come for ``elapsed`` units of time since the newest.

        This closes no bin. It gives the alert that the empty bins would give, under the same id, and that is
        retracted if events for those bins come after all.
        """
        parts = self._parts
        if self._next_bin is None or parts.intake.next_closed() is not None or parts.incidents.foreseen:
            return []
        end = int(bin_of(parts.intake.newest_time + elapsed - self.settings.grace_period, self.settings.bin_width))
        end = min(end, parts.intake.first_unsettled_bin(default=end))
        if end <= self._next_bin or end == self._silent_until:
            return []
        self._silent_until, trial = end, copy.copy(self)
        trial._parts = replace(
            parts, forecaster=copy.deepcopy(parts.forecaster), incidents=copy.deepcopy(parts.incidents)
        )
        alerts = trial._judge_gap(self._next_bin, end, whole=False)
        parts.incidents.foreseen = next((a for a in alerts if (a.scope, a.pattern) == ("network", "silent")), None)
        return [self._update(self._next_bin, end, 0.0, [parts.incidents.foreseen])] if parts.incidents.foreseen else []

    def embeddings(self) -> Embeddings | None:
        """Return the embeddings of all nodes in the newest fit."""
        tracker, window = self._parts.tracker, self._parts.window
        return embeddings_of(tracker, window, np.arange(window.nodes.slots))[0] if tracker.fits else None

    def temporal(self) -> NDArray[np.float32]:
        """Return (temporal rank,) the embedding of the newest closed bin."""
        return np.asarray(self._parts.tracker.temporal(), np.float32)

    def log_share(self, source: str, target: str, pending: Tally | None = None) -> float | None:
        """Return the log of the share of the next events that a pair is forecast to get; None before the first bin.

        The open bins count too, and so do ``pending`` events that were not added yet.
        """
        parts, kind = self._parts, self.settings.kind
        if not parts.tracker.fits:
            return None
        if self._open[0] != (moment := (self.counted, self._next_bin)):
            self._open = moment, Tally.of_pairs(parts.intake.open_pairs())
        recent = sum(tally.of(source, target, kind) for tally in filter(None, (self._open[1], pending)))
        first, second = (np.array([slot]) for slot in parts.window.find(source, target))
        lift = parts.tracker.lift(first, second)
        return parts.forecaster.contacts.log_share(first, second, recent, lift, kind == "undirected")

    def _updates(self) -> Iterator[Update]:
        while (index := self._parts.intake.next_closed()) is not None:
            with serial_blas():
                gap = self._next_bin is not None and self._next_bin < index
                update = self._close_gap(index) if gap else self._close_bin(index)
            yield update

    def _close_gap(self, end: int) -> Update:
        assert self._next_bin is not None
        start, self._next_bin = self._next_bin, end
        return self._update(start, end, 0.0, list(self._judge_gap(start, end)))

    def _close_bin(self, index: int) -> Update:
        self._next_bin = index + 1
        parts, window, departed = self._parts, self._parts.window, Departed()
        open_bin = parts.intake.pop()

        def evict(slots: NDArray[np.intp]) -> None:
            parts.forget(slots)
            departed.extend(parts.published.withdraw(window, slots, np.False_))

        if left_out := window.push(index, open_bin.pairs(), evict, parts.forecaster.nodes_in_use) + open_bin.left_out:
            _log.warning(
                "network %r: the bin at time %.15g is past the limit on nodes or pairs; "
                "%.15g of its events count towards volume but not structure",
                *(self.network, index * self.settings.bin_width, left_out),
            )
        events = float(window.bins[-1].count.sum(dtype=np.float64)) + left_out
        update = self._update(index, index + 1, events, self._detect(left_out))
        moved, gone = parts.published.report(parts.tracker, window)
        return replace(update, temporal=self.temporal(), moved=moved, departed=departed + gone)

    def _update(self, start: int, end: int, events: float, alerts: list[Alert]) -> Update:
        parts, width = self._parts, self.settings.bin_width
        nodes, fits, intervals = len(parts.window.nodes), parts.tracker.fits, parts.incidents.regimes.intervals(width)
        return Update(self.network, start * width, end * width, events, nodes, self.warm_up, fits, alerts, intervals)

    def to_parts(self, known: Container[str] = ()) -> dict[str, bytes | None]:
        """Return the state as named records, split by how often they change.

        A closed bin's or calendar slot's record never changes under its name, and is None if that name is ``known``.
        """
        head = {"settings": self.settings.model_dump(mode="json"), "network": self.network, "next_bin": self._next_bin}
        return self._parts.pack(head, known)

    def to_bytes(self) -> bytes:
        """Return the whole state as one record."""
        return snapshot.join({name: part for name, part in self.to_parts().items() if part is not None})

    @classmethod
    def from_parts(cls, parts: Mapping[str, bytes], settings: EngineSettings | None = None) -> Self:
        """Resume from `to_parts`, with the saved settings or with others that agree on ``FIXED_SETTINGS``."""
        try:
            head = unpack(parts, "head")
            saved = EngineSettings(**head["settings"])
            _require_compatible(saved, settings or saved)
            engine = cls(settings or saved, head["network"])
            engine._next_bin = head["next_bin"]
            engine._parts.load_kept(parts, head)
            if snapshot.version_of(parts["head"]) == 1:
                with serial_blas():
                    migrate(engine._parts, parts, engine.settings)
            else:
                engine._parts.load_records(parts)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise CheckpointError(f"the saved state is damaged or incomplete: {error!r}") from error
        return engine

    @classmethod
    def from_bytes(cls, data: bytes, settings: EngineSettings | None = None) -> Self:
        """Resume from `to_bytes`."""
        return cls.from_parts(snapshot.split(data), settings)


def _require_compatible(saved: EngineSettings, wanted: EngineSettings) -> None:
    differences = [
        f"{name} {getattr(saved, name)} (now {getattr(wanted, name)})"
        for name in FIXED_SETTINGS
        if getattr(saved, name) != getattr(wanted, name)
    ]
    if differences:
        raise CheckpointError(f"the saved state was made with {', '.join(differences)}")
