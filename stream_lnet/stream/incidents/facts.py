"""The facts of an incident among series: which of them moved and how far, and the nodes behind their roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.text import counted, printable
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.fit.damping import position
from stream_lnet.stream.forecast.series import Keys, Measure, Values, parts_of
from stream_lnet.stream.incidents import wording
from stream_lnet.stream.incidents.clusters import node_scores
from stream_lnet.stream.incidents.flows import EARLIER_BINS, Names
from stream_lnet.stream.incidents.incident import Incident
from stream_lnet.stream.ingest.window import node_counts
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.settings import EngineSettings

SILENT_EVENTS = 3.0  # expected since the last one, for a series to be called silent


@dataclass
class Facts:
    """One incident as it stands after a step. Arrays are by member that moved, the highest score first."""

    incident: Incident
    step: Step
    window: Sequence[Bin]
    names: Names
    settings: EngineSettings

    def __post_init__(self) -> None:
        self.members = self.incident.changed
        self.measure, self.first, self.second = parts_of(self.members["key"])
        self.excess = self.members["observed"] - self.members["expected"]
        self.pairs = self.measure == Measure.PAIR
        self.unit, self.undirected = self.step.forecaster.peers.unit, self.settings.kind == "undirected"
        self.role_of = self.step.forecaster.roles.role_of
        self.start = position(self.window, self.incident.onset.start)
        members = self.members
        self.silent = (members["observed"] == 0) | (members["silence"][:, 1] >= SILENT_EVENTS * self.unit)
        self.silent &= members["sign"] < 0

    def lead(self) -> Any:
        """Return the member that counts events and says most about the incident."""
        members = np.concatenate([self.members, self.incident.members[self.incident.members["sign"] == 0]])
        measure = parts_of(members["key"])[0]
        wanted = (
            measure == Measure.TOTAL if self.incident.is_network_wide else (measure > 0) & (measure <= Measure.RECEIVED)
        )
        return members[wanted.argmax()]

    def share(self) -> float:
        """Return the events gained or lost, as a share of those expected in the whole network."""
        members = self.incident.members
        measure = parts_of(members["key"])[0]
        sums = np.bincount(measure, np.abs(members["observed"] - members["expected"]), len(Measure))
        moved = sums[Measure.TOTAL] if self.incident.is_network_wide else sums[Measure.PAIR : Measure.TARGETS].max()
        return float(moved / max(members["expected"][measure == Measure.TOTAL].sum(), self.unit))

    def is_new(self, node: int) -> bool:
        return bool(self.step.forecaster.contacts.first_seen[node] >= self.incident.onset.earliest - 1)

    @cached_property
    def ranked(self) -> tuple[Keys, Values]:
        return node_scores(self.members["key"], self.members["score"])

    @cached_property
    def newest(self) -> Values:
        return node_counts(self.window[-1:] if self.step.window else [], len(self.role_of))

    @cached_property
    def lately(self) -> Values:
        return node_counts(self.window[max(self.start - 2, 0) :][-EARLIER_BINS:], len(self.role_of))

    def replicas(self, role: int) -> NDArray[np.intp]:
        """Return the members of a role that were there lately, the busiest first; or else the one it is named by."""
        members = np.flatnonzero((self.role_of == role) & (self.lately > 0))
        return members[np.argsort(-self.lately[members], kind="stable")] if len(members) else np.array([role])

    def label(self, role: int) -> str:
        members = self.replicas(role)
        return printable(self.names(members[:1])[0]) + f" (with {counted(len(members) - 1, 'replica')})" * (
            len(members) > 1
        )

    def duration(self, bins: int) -> str:
        return wording.duration(bins, self.settings.bin_width, self.step.end)
