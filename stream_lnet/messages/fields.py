"""What the two readers of event messages share: the layout of a message, its limits, and what is found in it."""

import re
from dataclasses import dataclass

import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.messages.batch import EventBatch
from stream_lnet.messages.text import quoted
from stream_lnet.messages.times import parse_zone

MAX_MESSAGE_BYTES = 2**20  # what a broker takes by default; compression can carry more past it
MAX_DEPTH = 100  # of arrays and objects: far above any real event, and far below the parser's stack

ROLES = ("source", "target", "time", "count", "network")
OPTIONAL = {"count", "network"}


@dataclass(frozen=True)
class Fields:
    r"""Where a message keeps each part of an event: a name, or a path such as ``flow.src`` (``\.`` is a plain dot)."""

    source: str = "source"
    target: str = "target"
    time: str | None = "time"  # None: the record's own timestamp
    count: str | None = "count"  # None: not read
    network: str | None = "network"
    timezone: str | None = None  # of dates that name none

    def __post_init__(self) -> None:
        parse_zone(self.timezone)
        paths = self.paths()
        for role, path in paths.items():
            if not all(path) or re.search(r'["\\\x00-\x1f\ud800-\udfff]', "".join(path)):
                raise InputError(f"--{role} is {quoted(getattr(self, role))}: write a name, or a path such as flow.src")
            for other, longer in paths.items():
                if other != role and longer[: len(path)] == path:
                    remedy = "".join(f"; pass --{name} none" for name in (role, other) if name in OPTIONAL)
                    raise InputError(f"--{role} and --{other} both read the field {quoted('.'.join(path))}{remedy}")

    def paths(self) -> dict[str, tuple[str, ...]]:
        written = {role: text for role in ROLES if (text := getattr(self, role)) is not None}
        return {
            role: tuple(name.replace("\\.", ".") for name in re.split(r"(?<!\\)\.", text))
            for role, text in written.items()
        }


@dataclass(frozen=True)
class Found:
    """Events as some messages have them, not yet checked."""

    events: EventBatch  # each origin is the position of its message; the times mean nothing if they are not read
    networks: pl.Series | None  # of each event, or None if none names one
