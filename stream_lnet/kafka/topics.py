"""The names of the topics, and finding, making and checking them."""

import asyncio
import difflib
import logging
import re
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.structs import OffsetAndMetadata

from stream_lnet.errors import BrokerError, InputError
from stream_lnet.kafka.connection import Connection, started
from stream_lnet.messages.text import quoted

log = logging.getLogger(__name__)

REPLICAS = 3  # Kafka's usual number; fewer on a smaller cluster
CREATE_SECONDS = 30  # for a new topic to show in the brokers' metadata
# Short segments let compaction start soon: a restart reads all of the state topic that is not yet compacted.
COMPACTED = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 * 2**20),
    "segment.ms": str(3600 * 1000),
    "min.cleanable.dirty.ratio": "0.2",
}


@dataclass(frozen=True)
class Topics:
    """The input topic, and the prefix of the four that the service writes (empty: the input's name)."""

    events: str
    prefix: str = ""

    def __post_init__(self) -> None:
        for name in (self.events, self.embeddings):
            check_name(name)
        if self.events in (self.alerts, self.embeddings, self.rejected, self.state):
            raise InputError(f"--output-prefix {self.prefix} would make the input topic an output")

    @property
    def stem(self) -> str:
        return self.prefix or self.events

    @property
    def alerts(self) -> str:
        return f"{self.stem}.alerts"

    @property
    def embeddings(self) -> str:
        return f"{self.stem}.embeddings"

    @property
    def rejected(self) -> str:
        return f"{self.stem}.rejected"

    @property
    def state(self) -> str:
        return f"{self.stem}.state"


def check_name(name: str, of: str = "topic") -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
        raise InputError(f"{quoted(name)} is not a {of} name: use up to 249 letters, digits, dots, _ and -")


class Admin:
    """Questions and requests about topics."""

    def __init__(self, client: AIOKafkaAdminClient, brokers: str) -> None:
        self._client = client
        self._brokers = brokers

    async def partitions(self) -> dict[str, int]:
        """The number of partitions of every topic. Asking for one topic by name would make the broker create it."""
        return {topic["topic"]: len(topic["partitions"]) for topic in await self._client.describe_topics()}

    async def require(self, topic: str, hint: str = "") -> int:
        """The number of partitions of a topic that must exist."""
        known = await self.partitions()
        if topic not in known:
            similar = difflib.get_close_matches(topic, known, n=1, cutoff=0.8)
            hint = hint or (f"; did you mean {similar[0]}?" if similar else "")
            raise BrokerError(f"topic {topic} does not exist at {self._brokers}, or this user may not see it{hint}")
        return known[topic]

    async def ensure(self, topic: str, partitions: int = 1, config: Mapping[str, str] | None = None) -> int:
        """Create the topic unless it exists. Returns its number of partitions."""
        if found := (await self.partitions()).get(topic):
            return found
        replicas = min(REPLICAS, len((await self._client.describe_cluster())["brokers"]))
        response = await self._client.create_topics([NewTopic(topic, partitions, replicas, None, dict(config or {}))])
        _, code, *message = response.topic_errors[0]
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            cause = "".join(filter(None, message)) or errors.for_code(code).__name__
            policy = " and cleanup.policy=compact" if config else ""
            raise BrokerError(f"cannot create topic {topic} ({cause}); create it with {partitions} partitions{policy}")
        return await self._wait_for(topic, 1)

    async def widen(self, topic: str, partitions: int) -> None:
        """Give the topic at least this many partitions."""
        if (await self.partitions())[topic] >= partitions:
            return
        try:
            await self._client.create_partitions({topic: NewPartitions(partitions)})
        except errors.InvalidPartitionsError:
            pass  # another instance was quicker
        except (errors.TopicAuthorizationFailedError, errors.PolicyViolationError) as error:
            raise BrokerError(f"topic {topic} needs {partitions} partitions; add them ({error})") from None
        await self._wait_for(topic, partitions)

    async def config(self, topic: str) -> dict[str, str]:
        """The topic's settings; empty if this user may not read them."""
        (response,) = await self._client.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
        *_, entries = response.resources[0]
        return {name: value for name, value, *_ in entries}

    async def committed(self, group: str, topic: str, partitions: Collection[int]) -> dict[int, OffsetAndMetadata]:
        """The group's offsets in those of the partitions that have one."""
        asked = [TopicPartition(topic, partition) for partition in partitions]
        found = await self._client.list_consumer_group_offsets(group, partitions=asked)
        return {place.partition: mark for place, mark in found.items() if mark.offset >= 0}

    async def _wait_for(self, topic: str, partitions: int) -> int:
        async with asyncio.timeout(CREATE_SECONDS):
            while (found := (await self.partitions()).get(topic, 0)) < partitions:
                await asyncio.sleep(0.05)
        return found


@asynccontextmanager
async def open_admin(connection: Connection) -> AsyncIterator[Admin]:
    """The first contact with a cluster: a failure gets its cause named."""
    await connection.check()
    try:
        async with started(AIOKafkaAdminClient(**connection.options)) as client:
            yield Admin(client, connection.brokers)
    except errors.NodeNotReadyError:
        raise BrokerError(
            f"Kafka at {connection.brokers} answers, but the address that it advertises cannot be reached from here; "
            "check advertised.listeners on the broker"
        ) from None
    except errors.KafkaConnectionError:
        raise BrokerError(
            f"Kafka at {connection.brokers} closed the connection; does this port need --sasl-mechanism?"
        ) from None


async def create_outputs(admin: Admin, topics: Topics, shards: int) -> None:
    """Make the four output topics, and refuse a state topic that would lose parts of a checkpoint."""
    await admin.ensure(topics.alerts)
    await admin.ensure(topics.rejected)
    await admin.ensure(topics.embeddings, config=COMPACTED)
    await admin.ensure(topics.state, shards, COMPACTED)
    await admin.widen(topics.state, shards)
    for topic in (topics.embeddings, topics.state):
        config = await admin.config(topic)
        policy = config.get("cleanup.policy", "unknown")
        expires = "delete" in policy and (config.get("retention.ms"), config.get("retention.bytes")) != ("-1", "-1")
        if expires and topic == topics.state:
            raise BrokerError(
                f"topic {topic} has cleanup.policy={policy}, so retention would delete parts of the checkpoint; "
                "set cleanup.policy=compact on it"
            )
        if policy != "compact":
            log.warning(f"Topic {topic} should have cleanup.policy=compact; its policy is {policy}.")
