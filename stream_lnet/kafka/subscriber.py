"""Reading the alerts that the service has committed."""

import asyncio
import logging
from collections.abc import AsyncIterator, Generator, Iterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.errors import KafkaError
from pydantic import ValidationError

from stream_lnet.errors import BrokerError
from stream_lnet.kafka.connection import Connection, describe, raise_if_lasting, started
from stream_lnet.kafka.loop import Loop
from stream_lnet.kafka.topics import Topics, check_name, open_admin
from stream_lnet.messages.alerts import Alert

log = logging.getLogger(__name__)

POLL_SECONDS = 0.25
COMMIT_SECONDS = 10  # past this the position is left to the next commit, and a restart repeats the alert
STUCK_SECONDS = 60  # with no progress towards a known end, the broker is taken to be gone
REMEMBERED_IDS = 10_000  # far more changes than can be open to revision at once


def subscribe(
    brokers: str,
    topic: str,
    *,
    name: str | None = None,
    from_beginning: bool = False,
    stop_at_end: bool = False,
    new_only: bool = False,
    tls: bool = False,
    tls_ca: str | Path | None = None,
    tls_cert: str | Path | None = None,
    tls_key: str | Path | None = None,
    sasl_mechanism: str | None = None,
    sasl_username: str | None = None,
    sasl_password: str | None = None,
) -> Iterator[Alert]:
    """Yield the alerts that ``stream-lnet run`` publishes, and wait for more.

    Parameters
    ----------
    brokers
        ``host:port``, with commas between several.
    topic
        The topic of the events, or the service's ``--output-prefix`` if it has one.
    name
        Go on where the subscriber of this name left off. An alert counts as handled once the next is asked for.
    from_beginning
        Start with the oldest alert kept, not with the next to come. A name that has a position keeps it.
    stop_at_end
        End after the alerts that are there now.
    new_only
        Leave out returns to a known regime.
    tls, tls_ca, tls_cert, tls_key, sasl_mechanism, sasl_username, sasl_password
        As the flags of the same names. The password defaults to ``STREAM_LNET_SASL_PASSWORD``.
    """
    connection = Connection(
        brokers,
        tls=tls,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        sasl_mechanism=sasl_mechanism,
        sasl_username=sasl_username,
        sasl_password=sasl_password,
    )
    return read_alerts(connection, Topics(topic), name, from_beginning, stop_at_end, new_only)


def read_alerts(
    connection: Connection, topics: Topics, name: str | None, from_beginning: bool, stop_at_end: bool, new_only: bool
) -> Generator[Alert, None, None]:
    """`subscribe`, for a connection that is already made up."""
    if name is not None:
        check_name(name, "subscriber")
    shown: dict[str, None] = {}  # the revisions of an alert that was shown are shown too, whatever they say
    with Loop() as loop, loop.enter(_open_feed(connection, topics, name, from_beginning, stop_at_end)) as feed:
        while (records := loop.run(feed.next())) is not None:
            for record in records:
                alert = _parse(record)
                if alert and not (new_only and alert.recurring and alert.id not in shown):
                    shown[alert.id] = None
                    if len(shown) > REMEMBERED_IDS:
                        del shown[next(iter(shown))]
                    yield alert
                loop.run(feed.commit({TopicPartition(record.topic, record.partition): record.offset + 1}))


class _Feed:
    """The records of the alerts topic. Partitions are assigned by hand, so a slow handler is never evicted."""

    def __init__(self, consumer: AIOKafkaConsumer, named: bool, ends: Mapping[TopicPartition, int] | None) -> None:
        self._consumer, self._named, self._ends = consumer, named, ends

    async def next(self) -> list[ConsumerRecord] | None:
        """Wait for records; None at the end."""
        async with asyncio.timeout(None if self._ends is None else STUCK_SECONDS):
            while not await self._at_end():
                found = await self._consumer.getmany(timeout_ms=POLL_SECONDS * 1000)
                if records := [
                    record
                    for place, listed in found.items()
                    for record in listed
                    if self._ends is None or record.offset < self._ends[place]
                ]:
                    return records
        return None

    async def commit(self, positions: Mapping[TopicPartition, int]) -> None:
        if not self._named:
            return
        try:
            async with asyncio.timeout(COMMIT_SECONDS):
                await self._consumer.commit(dict(positions))
        except (KafkaError, TimeoutError) as error:
            raise_if_lasting(error)
            log.warning(f"Cannot store the subscriber's position ({describe(error)}); a restart may repeat an alert.")

    async def _at_end(self) -> bool:
        if self._ends is None:
            return False
        return all([await self._consumer.position(place) >= end for place, end in self._ends.items()])


@asynccontextmanager
async def _open_feed(
    connection: Connection, topics: Topics, name: str | None, from_beginning: bool, stop_at_end: bool
) -> AsyncIterator[_Feed]:
    places = [TopicPartition(topics.alerts, n) for n in range(await _find_topic(connection, topics, not stop_at_end))]
    consumer = AIOKafkaConsumer(
        **connection.options,
        group_id=name and f"stream-lnet.{topics.alerts}.{name}",
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        fetch_max_wait_ms=round(POLL_SECONDS * 1000),
    )
    async with started(consumer):
        consumer.assign(places)
        starts, ends = await consumer.beginning_offsets(places), await consumer.end_offsets(places)
        positions = dict(starts if from_beginning else ends)
        for place in places:
            if name and (stored := await consumer.committed(place)) is not None:
                if stored < starts[place]:
                    log.warning(f"Retention has deleted alerts that {name} had not read, from offset {stored} on.")
                positions[place] = max(stored, starts[place]) if stored <= ends[place] else starts[place]
            consumer.seek(place, positions[place])
        feed = _Feed(consumer, name is not None, ends if stop_at_end else None)
        await feed.commit(positions)  # a new name misses nothing from now on, even if it stops before any alert
        log.info(f"Reading {topics.alerts}.")
        yield feed


async def _find_topic(connection: Connection, topics: Topics, may_wait: bool) -> int:
    """The alerts topic's number of partitions. A subscriber may be started just before the service."""
    async with open_admin(connection) as admin:
        known = await admin.partitions()
        if topics.alerts not in known:
            if topics.events.endswith(".alerts"):
                raise BrokerError(
                    f"name the topic of the events, {topics.events.removesuffix('.alerts')}, not of alerts"
                )
            await admin.require(topics.events)
            if may_wait:
                log.warning(f"Waiting for `stream-lnet run` to create {topics.alerts}.")
            while may_wait and topics.alerts not in await admin.partitions():
                await asyncio.sleep(POLL_SECONDS)
        return await admin.require(topics.alerts, "; `stream-lnet run` creates it")


def _parse(record: ConsumerRecord) -> Alert | None:
    try:
        return Alert.model_validate_json(record.value or b"")
    except ValidationError as error:
        cause = error.errors()[0]
        where = f"{record.topic}, partition {record.partition}, offset {record.offset}"
        log.warning(f"Skipping {where}, which is no alert: {'.'.join(map(str, cause['loc']))} {cause['msg']}")
        return None
