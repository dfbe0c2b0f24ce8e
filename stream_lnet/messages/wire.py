"""The messages on the topics, other than alerts: their models, their keys and their bytes."""

from typing import Annotated, Literal

import msgspec
import numpy as np
import polars as pl
from pydantic import Field

from stream_lnet.messages.alerts import Message
from stream_lnet.messages.batch import MAX_COUNT, MAX_ID_LENGTH, EventBatch
from stream_lnet.messages.updates import Update

_Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)] | int
_ESCAPES = str.maketrans({"%": "%25", "/": "%2F", "#": "%23"})
_DECIMALS = 5  # of an embedding: far below its statistical error, and half the bytes of a full float


class Event(Message):
    """One edge, under the default field names. A message holds one event or an array of them."""

    source: _Id
    target: _Id
    time: float | str = Field(description="A number, or an ISO 8601 date. Epoch ms, us and ns are told by their size.")
    count: Annotated[float, Field(ge=0, le=MAX_COUNT)] | None = Field(None, description="Events that this stands for.")
    network: Annotated[str, Field(max_length=MAX_ID_LENGTH)] | int | None = Field(
        None, description="Each network is watched by itself."
    )


class NodeEmbedding(Message):
    """Where a node stands. It holds for every later fit until the next message with its key."""

    schema_version: int = 1
    kind: Literal["node"] = "node"
    network: str = Field(description="Empty for events that name no network.")
    node: str
    fit: int = Field(description="The fit that it comes from. A network's fits are numbered from 1.")
    time: float = Field(description="The end of the newest bin in that fit.")
    source: list[float] | None = Field(description="The node as a sender; null if it is none.")
    target: list[float] | None = Field(description="The node as a receiver; null if it is none.")
    activity: float = Field(description="Its events in the window.")


class TemporalEmbedding(Message):
    """The pattern of one bin. It follows the node embeddings of its fit."""

    schema_version: int = 1
    kind: Literal["temporal"] = "temporal"
    network: str = Field(description="Empty for events that name no network.")
    fit: int = Field(description="The fit that it comes from. A network's fits are numbered from 1.")
    start: float = Field(description="The start of the bin.")
    time: float = Field(description="The end of the bin.")
    events: float = Field(description="The sum of the bin's counts.")
    temporal: list[float]


class Rejected(Message):
    """A message of the input topic, or some of its events, that was not counted."""

    schema_version: int = 1
    reason: str = Field(description="A fixed word, as in the metrics.")
    detail: str = Field(description="The cause, for a person; that of the first event if there are several.")
    topic: str
    partition: int
    offset: int
    events: int = Field(description="Events of the message turned away for this reason; 1 if it cannot be read.")
    content: str = Field(description="The start of the message or of the first such event.")


def embedding_key(network: str, node: str = "", part: str = "") -> bytes:
    """``[network/]node[#part]``. The part is a role in a bipartite network, or ``temporal`` with no node.

    >>> embedding_key("", "ada"), embedding_key("shop", "a/b", "target"), embedding_key("", part="temporal")
    (b'ada', b'shop/a%2Fb#target', b'#temporal')
    """
    prefix = network.translate(_ESCAPES) + "/" if network else ""
    return (prefix + node.translate(_ESCAPES) + ("#" + part if part else "")).encode()


def encode_nodes(update: Update, bipartite: bool, skip: set[bytes]) -> list[tuple[bytes, bytes | None]]:
    """Keys and NodeEmbedding messages for the nodes that moved, and None for those that left.

    Keys in ``skip`` are left out, and the others are added to it. The models would take ten times as long.
    """
    records: list[tuple[bytes, bytes | None]] = []
    if (moved := update.moved) is not None:
        sends, receives = (np.isfinite(vectors[:, 0]).tolist() for vectors in (moved.source, moved.target))
        roles = ["source" if sender else "target" for sender in sends] if bipartite else [""] * len(sends)
        keys = [embedding_key(update.network, node, role) for node, role in zip(moved.nodes, roles, strict=True)]
        rows = [row for row, key in enumerate(keys) if key not in skip]
        # Row by row: so many lists at once would keep the garbage collector busy.
        sources, targets = (
            map(np.ndarray.tolist, vectors[rows].astype(np.float64).round(_DECIMALS))
            for vectors in (moved.source, moved.target)
        )
        head = {"schema_version": 1, "kind": "node", "network": update.network}
        fit = {"fit": int(update.fit), "time": float(update.end)}
        for row, source, target, activity in zip(rows, sources, targets, moved.activity[rows].tolist(), strict=True):
            vectors = {"source": source if sends[row] else None, "target": target if receives[row] else None}
            message = {**head, "node": moved.nodes[row], **fit, **vectors, "activity": activity}
            records.append((keys[row], msgspec.json.encode(message)))
        skip.update(keys)
    for node, role in update.departed:
        if (key := embedding_key(update.network, node, role if bipartite else "")) not in skip:
            records.append((key, None))
            skip.add(key)
    return records


def encode_temporal(update: Update) -> list[tuple[bytes, bytes | None]]:
    """The key and TemporalEmbedding message of a bin, if it has one."""
    if update.temporal is None:
        return []
    message = TemporalEmbedding(
        network=update.network,
        fit=update.fit,
        start=update.start,
        time=update.end,
        events=update.events,
        temporal=update.temporal.astype(np.float64).round(_DECIMALS).tolist(),
    )
    return [(embedding_key(update.network, part="temporal"), message.model_dump_json().encode())]


def encode_events(batch: EventBatch, rows: slice, network: str | None = None, per_message: int = 1) -> list[bytes]:
    """Event messages for some rows of a batch: one event each, or arrays of ``per_message``."""
    batch = batch.rows(rows)
    table = pl.DataFrame({"source": batch.source, "target": batch.target, "time": batch.time})
    if (batch.count != 1).any():
        table = table.with_columns(count=batch.count)
    if network:
        table = table.with_columns(network=pl.lit(network))
    lines = table.write_ndjson().encode().splitlines()
    if per_message == 1:
        return lines
    return [b"[%b]" % b",".join(lines[start : start + per_message]) for start in range(0, len(lines), per_message)]
