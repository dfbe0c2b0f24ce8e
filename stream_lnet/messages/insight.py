"""What the page needs to know of a bin, beyond what is published."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Insight:
    """The detail of one update."""
