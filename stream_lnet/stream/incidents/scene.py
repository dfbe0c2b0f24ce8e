"""All that one step offers to decide on incidents, and to tell of them."""

from dataclasses import dataclass, field
from functools import cached_property

from stream_lnet.stream.calibration import Null, Outcome
from stream_lnet.stream.incidents.facts import Facts
from stream_lnet.stream.incidents.incident import Incident
from stream_lnet.stream.incidents.messenger import Messenger
from stream_lnet.stream.ingest.window import Window
from stream_lnet.stream.scores.base import RegimeScale, Step
from stream_lnet.stream.scores.families import PATTERN
from stream_lnet.stream.scores.group.scale import GroupScale
from stream_lnet.stream.scores.pattern import PatternScale
from stream_lnet.stream.scores.series import SeriesScale
from stream_lnet.stream.settings import EngineSettings


@dataclass
class Scene:
    network: str
    settings: EngineSettings
    step: Step
    window: Window
    null: Null
    series: SeriesScale
    pattern: PatternScale
    groups: GroupScale
    outcomes: list[Outcome] = field(default_factory=list)  # of the incidents that closed in this step

    def scale_of(self, family: int) -> RegimeScale:
        return self.pattern if family == PATTERN else self.groups

    @cached_property
    def messenger(self) -> Messenger:
        return Messenger(self.network, self.settings, self.step.end)

    def facts(self, incident: Incident) -> Facts:
        return Facts(incident, self.step, self.window.bins, self.window.nodes.names, self.settings)
