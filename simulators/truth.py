"""What was planted in a simulated stream, and the file that records it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal

TRUTH_VERSION = 1


@dataclass(frozen=True)
class Change:
    """One planted change."""

    time: float  # on the events' clock
    kind: Literal["structure", "volume"]
    nodes: tuple[str, ...]  # those that changed; none for the total
    regime: int  # the pattern after the change, numbered from 0 in order of first appearance
    recurring: bool  # whether the stream has had this pattern (for volume: this level) before
    description: str
    end: float | None = None  # of an incident that ends


def truth_document(changes: Sequence[Change], *, bin_width: float, network_kind: str) -> bytes:
    """Return the changes as JSON, with the settings that suit the stream."""
    document = {
        "version": TRUTH_VERSION,
        "bin_width": bin_width,
        "network_kind": network_kind,
        "changes": [asdict(change) for change in changes],
    }
    return json.dumps(document, indent=1).encode() + b"\n"
