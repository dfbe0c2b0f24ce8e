"""The engine: events in, and for each bin that closes, alerts and embeddings out."""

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
from stream_lnet.stream import snapshot
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.clock import bin_of
from stream_lnet.stream.intake import Intake
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import Stateful
from stream_lnet.stream.structure.detector import StructureDetector
from stream_lnet.stream.tracker import Tracker
from stream_lnet.stream.volume.detector import VolumeDetector
from stream_lnet.stream.window import Window

FIXED_SETTINGS = ("bin_width", "kind", "ranks", "window_bins")  # those that give a saved state its shape
ROLES = ("source", "target")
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
        self._intake = Intake(settings)
        self._window = Window(settings)
        self._tracker = Tracker(settings)
        self._structure = StructureDetector(settings, network)
        self._volume = VolumeDetector(settings, network)
        self._next_bin: int | None = None  # the first that no update has covered
        self._reported = np.zeros((0, len(ROLES)), bool)  # by slot: the embeddings that readers hold

    @property
    def counted(self) -> int:
        """The number of events put into bins."""
        return self._intake.counted

    @property
    def held(self) -> int:
        """The number of events neither counted nor returned as rejected."""
        return self._intake.held

    @property
    def watermark(self) -> float | None:
        """The time before which all bins are closed. It never falls."""
        return self._intake.watermark

    @property
    def warm_up(self) -> float:
        """From 0 to 1; alerts can come at 1."""
        return min(1.0, self._window.pushed / self.settings.warm_up_bins)

    def lane_time(self, lane: int) -> float | None:
        """The newest trusted time of a lane."""
        time = self._intake.lane_time(lane)
        return time if np.isfinite(time) else None

    def add(self, batch: EventBatch, lane: int = 0) -> list[Rejection]:
        """Buffer the next events of a lane, without fitting. The rejections may concern events held earlier."""
        self._intake.add(batch, lane)
        return self.take_rejections()

    def take_rejections(self) -> list[Rejection]:
        """Those not yet returned: `advance` can find some."""
        return self._intake.take_rejections()

    def advance(self, waiting_on: Collection[int] | None = None) -> Iterator[Update]:
        """Close the bins behind the least clock of these lanes, less the grace period.

        None means every lane seen so far. A lane without a clock holds all bins open; with no lane to wait on,
        the newest clock counts.
        """
        self._intake.advance(waiting_on)
        return self._updates()

    def flush(self, final: bool = True) -> tuple[list[Rejection], Iterator[Update]]:
        """Settle the held events and close every open bin. The engine stays usable.

        For a stream that may resume, ``final=False`` keeps doubtful events held where the end of a log rejects them.
        """
        self._intake.flush(final)
        return self._intake.take_rejections(), self._updates()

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

        This closes no bin. It gives the alerts that the empty bins would give, under the same ids, and they are
        retracted if events for those bins come after all.
        """
        if self._next_bin is None or self._intake.next_closed() is not None:
            return []
        end = int(bin_of(self._intake.newest_time + elapsed - self.settings.grace_period, self.settings.bin_width))
        end = min(end, self._intake.first_unsettled_bin(default=end))
        if end <= self._next_bin:
            return []
        alerts = self._volume.foresee_silence(self._next_bin, end, self._window, self._structure.regime)
        return [self._update(self._next_bin, end, 0.0, alerts)] if alerts else []

    def embeddings(self) -> Embeddings | None:
        """Those of all nodes in the newest fit."""
        if not self._tracker.fits:
            return None
        return self._embeddings_of(np.arange(self._window.nodes.slots))[0]

    def temporal(self) -> NDArray[np.float32]:
        """(temporal rank,) the embedding of the newest closed bin."""
        return np.asarray(self._tracker.temporal(), np.float32)

    def log_share(self, source: str, target: str) -> float | None:
        """The log of the share of events that the present pattern gives to a pair; None before the first fit."""
        if not self._tracker.fits:
            return None
        ends = (np.array([slot]) for slot in self._window.find(source, target))
        return float(np.ravel(self._tracker.log_share(*ends))[0])

    def _updates(self) -> Iterator[Update]:
        while (index := self._intake.next_closed()) is not None:
            if self._next_bin is not None and self._next_bin < index:
                yield self._close_empty_bins(self._next_bin, index)
            else:
                with serial_blas():
                    update = self._close_bin(index)
                yield update

    def _close_empty_bins(self, start: int, end: int) -> Update:
        self._next_bin = end
        return self._update(start, end, 0.0, self._volume.observe_gap(start, end, self._window, self._structure.regime))

    def _close_bin(self, index: int) -> Update:
        self._next_bin = index + 1
        open_bin, window = self._intake.pop(), self._window
        departed: list[tuple[str, str]] = []
        left_out = window.push(index, open_bin.pairs(), lambda slots: departed.extend(self._forget(slots)))
        if left_out := left_out + open_bin.left_out:
            _log.warning(
                "network %r: the bin at time %.15g is past the limit on nodes or pairs; "
                "%.15g of its events count towards volume but not structure",
                *(self.network, index * self.settings.bin_width, left_out),
            )
        events = float(window.bins[-1].count.sum(dtype=np.float64)) + left_out
        alerts = [*self._fit_and_look(), *self._volume.observe(index, events, window, self._structure.regime)]
        moved = self._report_moved(departed)
        return replace(
            self._update(index, index + 1, events, alerts),
            temporal=self.temporal(),
            moved=moved,
            departed=departed,
        )

    def _fit_and_look(self) -> list[Alert]:
        """The detector judges a bin by groups from earlier fits, so it need not wait for this bin's."""
        window, slots = self._window, self._window.nodes.slots
        fit = partial(self._tracker.update, window.bins, tuple(self._structure.starts), slots, window.pushed)
        look = partial(self._structure.observe, window.bins, slots, window.nodes.names)
        jobs: list[Callable[[], Any]] = [fit, look]  # the caller takes the first, so helpers stay free to share the fit
        side_by_side = len(window.bins[-1].count) >= _THREADED_PAIRS and slots <= _THREADED_NODES
        alerts: list[Alert] = in_parallel(call, jobs, side_by_side)[1]
        self._structure.review(window.bins, self._tracker.positions)
        return alerts

    def _update(self, start: int, end: int, events: float, alerts: list[Alert]) -> Update:
        width, nodes, intervals = self.settings.bin_width, len(self._window.nodes), self._structure.intervals()
        return Update(
            self.network, start * width, end * width, events, nodes, self.warm_up, self._tracker.fits, alerts, intervals
        )

    def _forget(self, slots: NDArray[np.intp]) -> list[tuple[str, str]]:
        self._tracker.forget(slots)
        self._structure.forget(slots)
        return self._withdraw(slots, np.zeros((len(slots), len(ROLES)), bool))

    def _report_moved(self, departed: list[tuple[str, str]]) -> Embeddings:
        self._reported = np.pad(self._reported, ((0, self._window.nodes.slots - len(self._reported)), (0, 0)))
        slots = np.asarray(self._tracker.moved(), np.intp)
        moved, present = self._embeddings_of(slots)
        departed.extend(self._withdraw(slots, present))
        return moved

    def _withdraw(self, slots: NDArray[np.intp], present: NDArray[np.bool_]) -> list[tuple[str, str]]:
        """Record which roles these slots have now, and name those that readers must drop."""
        rows, roles = np.nonzero(self._reported[slots] & ~present)
        self._reported[slots] = present
        return [(name, ROLES[role]) for name, role in zip(self._window.nodes.names(slots[rows]), roles, strict=True)]

    def _embeddings_of(self, slots: NDArray[np.intp]) -> tuple[Embeddings, NDArray[np.bool_]]:
        """The embeddings of those slots that have one, and (slots, 2) which roles each slot has."""
        source, target = (np.asarray(factors[slots], np.float32) for factors in self._tracker.embeddings())
        present = np.column_stack([~np.isnan(source[:, 0]), ~np.isnan(target[:, 0])])
        rows = present.any(axis=1)
        names, activity = self._window.nodes.names(slots[rows]), self._window.activity[slots[rows]]
        return Embeddings(names, source[rows], target[rows], activity), present

    def to_parts(self, known: Container[str] = ()) -> dict[str, bytes | None]:
        """The state as named records, split by how often they change.

        A closed bin's record never changes under its name, and is None if that name is ``known``.
        """
        bins = {f"bin-{each.index}-{len(each.count)}": each for each in self._window.bins}
        head = {"settings": self.settings.model_dump(mode="json"), "network": self.network, "bins": list(bins)}
        states = {
            "head": {**head, "next_bin": self._next_bin, "reported": self._reported},
            **{name: component.state() for name, component in self._components().items()},
            "window": self._window.state(),
        }
        closed = {name: None if name in known else snapshot.pack(vars(each)) for name, each in bins.items()}
        return {**{name: snapshot.pack(state) for name, state in states.items()}, **closed}

    def to_bytes(self) -> bytes:
        """The whole state as one record."""
        return snapshot.join({name: part for name, part in self.to_parts().items() if part is not None})

    @classmethod
    def from_parts(cls, parts: Mapping[str, bytes], settings: EngineSettings | None = None) -> Self:
        """Resume from `to_parts`, with the saved settings or with others that agree on ``FIXED_SETTINGS``."""
        try:
            head = snapshot.unpack(parts["head"])
            saved = EngineSettings(**head["settings"])
            _require_compatible(saved, settings or saved)
            engine = cls(settings or saved, head["network"])
            engine._next_bin, engine._reported = head["next_bin"], head["reported"]
            bins = [Bin(**snapshot.unpack(parts[name])) for name in head["bins"]]
            engine._window.load(snapshot.unpack(parts["window"]), bins)
            for name, component in engine._components().items():
                component.load(snapshot.unpack(parts[name]))
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise CheckpointError(f"the saved state is damaged or incomplete: {error!r}") from error
        return engine

    @classmethod
    def from_bytes(cls, data: bytes, settings: EngineSettings | None = None) -> Self:
        """Resume from `to_bytes`."""
        return cls.from_parts(snapshot.split(data), settings)

    def _components(self) -> dict[str, Stateful]:
        return {"intake": self._intake, "tracker": self._tracker, "structure": self._structure, "volume": self._volume}


def _require_compatible(saved: EngineSettings, wanted: EngineSettings) -> None:
    differences = [
        f"{name} {getattr(saved, name)} (now {getattr(wanted, name)})"
        for name in FIXED_SETTINGS
        if getattr(saved, name) != getattr(wanted, name)
    ]
    if differences:
        raise CheckpointError(f"the saved state was made with {', '.join(differences)}")
