"""A shard's input, in rounds: fetched, unpacked and decoded."""

import asyncio
import gc
import logging
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from aiokafka.errors import OffsetOutOfRangeError

from stream_lnet.kafka.fetcher import Fetched, Fetcher
from stream_lnet.messages.events import Decoded, EventDecoder
from stream_lnet.messages.fields import Fields

log = logging.getLogger(__name__)

WAIT_SECONDS = 0.25  # that a broker holds a fetch with nothing to give; timeouts are checked this often
LINGER_SECONDS = 0.05  # between rounds at the end of the topic: smaller rounds would cost CPU and gain little
STALL_SECONDS = 2.0  # a fetch this slow may have stalled the producers too, so the quiet before it proves nothing


@dataclass(frozen=True)
class Delivery:
    """What one round brought from one lane, that is, one partition."""

    position: int  # the next offset to read
    at_end: bool  # the partition had nothing more
    events: Decoded = field(default_factory=Decoded)
    lost: int = 0  # offsets that retention deleted before they were read


@dataclass(frozen=True)
class Round:
    """The outcome of one fetch from a shard's lanes."""

    time: float  # on the monotonic clock, when the fetch was sent
    lanes: Collection[int]  # all those that may still bring events
    deliveries: Mapping[int, Delivery]
    unreachable: Collection[int] = ()


@contextmanager
def _without_collection() -> Iterator[None]:
    """A fetch makes thousands of records that all die with it. Searching them for cycles took half of all the time."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class Reader:
    """Reads the partitions in ``positions`` and, if ``whole_topic``, any that are added later."""

    def __init__(self, fetcher: Fetcher, fields: Fields, positions: Mapping[int, int], whole_topic: bool) -> None:
        self._fetcher, self._whole_topic = fetcher, whole_topic
        self._decoder, self._needs_timestamps = EventDecoder(fields), fields.time is None
        self._positions = dict(positions)
        self._moving, self._lagging = True, True

    async def read(self, paused: Collection[int], stops: Mapping[int, int] | None) -> Round:
        """The next round. With ``stops``, each lane ends at its offset there."""
        if self._moving and not self._lagging:
            await asyncio.sleep(LINGER_SECONDS)
        if self._whole_topic and (added := set(self._fetcher.partitions) - self._positions.keys()):
            log.info(f"The topic has new partitions: {sorted(added)}.")
            self._positions |= await self._fetcher.starts(added)
        wanted = {lane: self._positions[lane] for lane in self._open_lanes(stops) if lane not in paused}
        sent = time.monotonic()
        answers = await self._fetcher.fetch(wanted, 0.0 if self._moving else WAIT_SECONDS)
        stalled = time.monotonic() - sent > STALL_SECONDS
        deliveries = {each.partition: await self._deliver(each, stops) for each in answers}
        self._moving = any(each.position > wanted[lane] for lane, each in deliveries.items())
        self._lagging = bool(paused) or not all(each.at_end for each in deliveries.values())
        self._positions |= {lane: each.position for lane, each in deliveries.items()}
        unreachable = {lane for lane in wanted if stalled or lane not in deliveries}
        return Round(sent, self._open_lanes(stops), deliveries, unreachable)

    def _open_lanes(self, stops: Mapping[int, int] | None) -> list[int]:
        return [lane for lane, position in self._positions.items() if stops is None or position < stops.get(lane, 0)]

    async def _deliver(self, fetched: Fetched, stops: Mapping[int, int] | None) -> Delivery:
        if fetched.out_of_range:
            return await self._skip_deleted(fetched.partition, fetched.offset)
        if not fetched.data:
            return Delivery(fetched.offset, fetched.offset >= fetched.end)
        return await asyncio.to_thread(self._decode, fetched, stops[fetched.partition] if stops else None)

    @_without_collection()
    def _decode(self, fetched: Fetched, stop: int | None) -> Delivery:
        records, position = fetched.unpack(stop)
        values, offsets = [record.value for record in records], [record.offset for record in records]
        timestamps = [record.timestamp or -1 for record in records] if self._needs_timestamps else ()
        events = self._decoder.decode(values, offsets, timestamps, fetched.partition)
        return Delivery(position, position >= fetched.end, events)

    async def _skip_deleted(self, lane: int, offset: int) -> Delivery:
        start = (await self._fetcher.starts([lane]))[lane]
        if start <= offset:  # so it lies past the end; restoring the checkpoint will say what that means
            raise OffsetOutOfRangeError(f"offset {offset} is past the end of partition {lane}")
        log.warning(
            f"Offsets {offset} to {start - 1} of partition {lane} were deleted before they were read. "
            "Their events are lost; raise the topic's retention.",
            extra={"fields": {"partition": lane, "offsets_lost": start - offset}},
        )
        return Delivery(start, False, lost=start - offset)
