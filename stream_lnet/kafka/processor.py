"""A shard's work, free of I/O: rounds of events go to the networks' engines, and results to an outbox."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from stream_lnet.kafka.checkpoint import Checkpoints
from stream_lnet.kafka.lanes import Lanes
from stream_lnet.kafka.outbox import Outbox
from stream_lnet.kafka.publisher import Record
from stream_lnet.kafka.reader import Round
from stream_lnet.kafka.settings import ServiceSettings
from stream_lnet.messages.batch import EventBatch, Rejection
from stream_lnet.messages.text import quoted
from stream_lnet.messages.updates import Update
from stream_lnet.stream.engine import Engine

SLICE_SECONDS = 0.5  # of closing bins, before commits, a stop and other shards get their turn
SWEEP_SECONDS = 0.5  # between looks at the networks that got no events, whose timeouts may have run out
LIVE_SECONDS = 3600.0  # a stream whose clock is this close to the wall's is live, so that its silence means something


@dataclass(frozen=True)
class Commit:
    """What one transaction writes, and what is true once it has."""

    outputs: Mapping[str, list[Record]]  # by topic
    state: list[Record]
    offsets: Mapping[int, int]
    outbox: Outbox
    held: int
    watermarks: Mapping[str, float]


class Processor:
    """The engines of one shard. One thread at a time may use it."""

    def __init__(
        self, settings: ServiceSettings, checkpoints: Checkpoints, engines: dict[str, Engine], offsets: dict[int, int]
    ) -> None:
        self._settings, self._checkpoints = settings, checkpoints
        self.engines, self.offsets = engines, offsets
        self.outbox = Outbox()
        self.paused: set[int] = set()
        self.changed = False  # since the last commit
        self._lanes = Lanes(settings.idle_seconds)
        self._due: dict[str, None] = {}  # networks that may have bins to close, in turn
        self._dirty: set[str] = set()
        self._counted = sum(engine.counted for engine in engines.values())
        self._swept = -math.inf
        self._ended = False

    @property
    def held(self) -> int:
        return sum(engine.held for engine in self.engines.values())

    @property
    def watermarks(self) -> dict[str, float]:
        return {name: mark for name, engine in self.engines.items() if (mark := engine.watermark) is not None}

    @property
    def busy(self) -> bool:
        """Whether bins wait to be closed. No round is taken meanwhile, so slow fits add to the lag, not to memory."""
        return bool(self._due)

    @property
    def finished(self) -> bool:
        """Whether every lane has reached its stop, and every bin is closed."""
        return self._ended and not self.busy

    def take(self, round_: Round) -> None:
        """Buffer a round's events, and start on the bins that it closes."""
        for lane, delivery in round_.deliveries.items():
            self.changed |= self.offsets.get(lane) != delivery.position
            self.offsets[lane] = delivery.position
            self.outbox.tally.read += delivery.events.read
            self.outbox.tally.offsets_lost += delivery.lost
            self.outbox.reject(delivery.events.rejections)
            for network, batch in delivery.events.batches.items():
                self.outbox.reject(self._add(network, batch, lane))
        self._lanes.note(round_, self.engines)
        self._ended = not round_.lanes
        if self._ended or round_.time - self._swept >= SWEEP_SECONDS:
            self._swept = round_.time
            self._due |= dict.fromkeys(self.engines)
        self.paused = self._lanes.to_pause(self.engines)
        self.work()

    def work(self) -> None:
        """Close bins for one slice of time, or until there is an alert to publish."""
        start = time.monotonic()
        for network in list(self._due):
            del self._due[network]
            engine = self.engines[network]
            before = (engine.counted, engine.held, engine.watermark)
            for update in self._updates(engine):
                self.outbox.add(update)
                self._touch(network)
                if update.alerts or time.monotonic() - start > SLICE_SECONDS:
                    self._due[network] = None
                    break
            if before != (engine.counted, engine.held, engine.watermark):
                self._touch(network)
            if network in self._due:
                break
        self.outbox.tally.fit_seconds += time.monotonic() - start

    def seal(self) -> Commit:
        """Hand over everything since the last commit, with a checkpoint of this very moment."""
        outbox, self.outbox = self.outbox, Outbox()
        counted = sum(engine.counted for engine in self.engines.values())
        outbox.tally.counted, self._counted = counted - self._counted, counted
        outputs = outbox.records(self._settings.topics, self._settings.engine.kind == "bipartite")
        state = self._checkpoints.save({name: self.engines[name] for name in sorted(self._dirty)}, self.offsets)
        self._dirty, self.changed = set(), False
        return Commit(outputs, state, dict(self.offsets), outbox, self.held, self.watermarks)

    def _touch(self, network: str) -> None:
        self._dirty.add(network)
        self.changed = True

    def _add(self, network: str, batch: EventBatch, lane: int) -> list[Rejection]:
        if network not in self.engines:
            if refusal := self._refusal(network):
                return [Rejection(*refusal, origin, lane) for origin in batch.origin.tolist()]
            self.engines[network] = Engine(self._settings.engine, network)
        self._touch(network)
        self._due[network] = None
        return self.engines[network].add(batch, lane)

    def _refusal(self, network: str) -> tuple[str, str] | None:
        if self._settings.keyed and not network:
            return "no_network", "with --keyed every event must name its network"
        if len(self.engines) >= self._settings.max_networks:
            return (
                "too_many_networks",
                f"network {quoted(network)} is past --max-networks {self._settings.max_networks}",
            )
        return None

    def _updates(self, engine: Engine) -> Iterator[Update]:
        yield from engine.advance(self._lanes.waiting_on(engine))
        self.outbox.reject(engine.take_rejections())
        silence = self._lanes.silence(engine.network)
        if self._ended or silence > self._settings.silence_after:
            rejections, updates = engine.flush(final=self._ended)
            self.outbox.reject(rejections)
            yield from updates
            if not self._ended and _was_live(engine, silence):
                yield from engine.silence(silence)


def _was_live(engine: Engine, silence: float) -> bool:
    """Whether the events kept pace with the wall clock until they stopped. The end of a replayed log is no outage."""
    if engine.watermark is None:
        return False
    return abs(time.time() - silence - engine.watermark) < LIVE_SECONDS + engine.settings.bin_width
