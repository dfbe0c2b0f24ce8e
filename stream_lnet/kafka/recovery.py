"""Where a shard starts: at its checkpoint, or afresh, and never at a checkpoint that cannot be trusted."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass

from aiokafka.errors import OffsetOutOfRangeError
from aiokafka.structs import OffsetAndMetadata

from stream_lnet.errors import CheckpointError
from stream_lnet.kafka.checkpoint import Checkpoints, Owner
from stream_lnet.kafka.connection import Connection
from stream_lnet.kafka.fetcher import REQUEST_SECONDS, Fetcher, open_fetcher
from stream_lnet.kafka.processor import Processor
from stream_lnet.kafka.publisher import Record
from stream_lnet.kafka.reader import WAIT_SECONDS
from stream_lnet.kafka.settings import ServiceSettings
from stream_lnet.kafka.topics import Admin
from stream_lnet.messages.text import counted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Remains:
    """What the cluster holds of a shard. Offsets are by input partition."""

    records: Mapping[bytes, bytes]  # the newest of each key in its state partition
    committed: Mapping[int, OffsetAndMetadata]  # the group's; the metadata names the state topic that went with them
    starts: Mapping[int, int]
    ends: Mapping[int, int]


async def find_remains(
    connection: Connection, admin: Admin, events: Fetcher, settings: ServiceSettings, shard: int
) -> Remains:
    """Read it all. The shard's last writer must have been fenced, so that its open transaction is settled."""
    lanes = [shard] if settings.keyed else events.partitions
    # In this order, so that whatever another owner commits meanwhile, offsets <= checkpoint <= ends.
    committed = await admin.committed(settings.group_id, settings.topics.events, lanes)
    async with open_fetcher(connection, settings.topics.state) as state:
        records = await _read_newest(state, shard)
    return Remains(records, committed, await events.starts(lanes), await events.ends(lanes, committed=False))


def resume(remains: Remains, settings: ServiceSettings, shard: int) -> tuple[Processor, list[Record]]:
    """The shard's processor, and the tombstones that its first commit must write."""
    owner = Owner(settings.topics.events, settings.group_id, settings.keyed)
    place = f"partition {shard} of {settings.topics.state}"
    try:
        if processor := _restore(remains, settings, owner):
            log.info(f"Resumed {counted(len(processor.engines), 'network')} from the checkpoint in {place}.")
            return processor, []
    except CheckpointError as error:
        if not settings.reset_bad_state:
            raise CheckpointError(
                f"cannot use the checkpoint in {place}: {error}. It was left untouched. Go back to the settings that "
                "made it; or pass a new --output-prefix, to read the topic from its start into new output topics; "
                "or pass --reset-bad-state, to discard it and warm up again from where it had read to"
            ) from None
        log.warning(f"Discarding the checkpoint in {place}, as --reset-bad-state allows: {error}.")
    offsets = dict(remains.ends if settings.skip_history else remains.starts)
    offsets |= {lane: mark.offset for lane, mark in remains.committed.items() if mark.offset <= remains.ends[lane]}
    processor = Processor(settings, Checkpoints(owner), {}, offsets)
    processor.changed = True  # so that the starting point is committed even if no event comes
    return processor, [(key, None) for key in remains.records]


def _restore(remains: Remains, settings: ServiceSettings, owner: Owner) -> Processor | None:
    ours = {lane: mark.offset for lane, mark in remains.committed.items() if mark.metadata == settings.topics.state}
    if not remains.records:
        if ours:
            raise CheckpointError(
                f"it is missing, though group {owner.group} has committed offsets with it; "
                "was the state topic deleted, or --keyed added?"
            )
        return None
    checkpoints = Checkpoints(owner)
    engines, offsets = checkpoints.load(remains.records, settings.engine)
    for lane, offset in offsets.items():
        if offset > remains.ends.get(lane, -1):
            raise CheckpointError(
                f"it has read partition {lane} of {owner.topic} to offset {offset}, which that topic does not reach; "
                "was the topic deleted and made again?"
            )
        if offset < ours.get(lane, 0):
            raise CheckpointError(f"it is older than the offsets of group {owner.group}, so alerts would be repeated")
    return Processor(settings, checkpoints, engines, {**remains.starts, **offsets})


async def _read_newest(fetcher: Fetcher, partition: int) -> dict[bytes, bytes]:
    """The partition as compaction would leave it."""
    newest: dict[bytes, bytes] = {}
    position = (await fetcher.starts([partition]))[partition]
    wait = 0.0
    while True:
        async with asyncio.timeout(REQUEST_SECONDS):
            while not (answers := await fetcher.fetch({partition: position}, wait)):
                pass
        (fetched,) = answers
        if fetched.out_of_range:
            raise OffsetOutOfRangeError("the state topic changed while it was read")
        records, position = fetched.unpack()
        for record in records:
            if record.value is None:
                newest.pop(record.key or b"", None)
            else:
                newest[record.key or b""] = record.value
        if position >= fetched.end:  # only the true end is sure to lie between two transactions
            return newest
        wait = WAIT_SECONDS
