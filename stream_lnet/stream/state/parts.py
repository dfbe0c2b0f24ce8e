"""What an engine has learned, and its stored form: named parts, each with a version of its own."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any, Self, get_type_hints

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.calibration import Calibration
from stream_lnet.stream.fit.damping import Damper
from stream_lnet.stream.fit.published import Published
from stream_lnet.stream.fit.tracker import Tracker
from stream_lnet.stream.forecast.forecaster import Forecaster
from stream_lnet.stream.forecast.slots import Slot
from stream_lnet.stream.incidents.lifecycle import Incidents
from stream_lnet.stream.incidents.regime_store import RegimeStore
from stream_lnet.stream.incidents.regimes import Regimes
from stream_lnet.stream.incidents.regrouping import Regrouping
from stream_lnet.stream.ingest.intake import Intake
from stream_lnet.stream.ingest.window import Window
from stream_lnet.stream.scores.group.baseline import Baseline
from stream_lnet.stream.scores.group.scale import GroupScale
from stream_lnet.stream.scores.pattern import PatternScale
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import records, snapshot
from stream_lnet.stream.state.records import State

# The version that each kind of part is written in. Bins and slots are never rewritten, so a live checkpoint mixes
# versions. The head's is that of the whole state, and says which parts there are.
VERSIONS = {"head": snapshot.VERSION, "intake": 2, "window": 1, "tracker": 2, "bin": 1, "slot": 1}
RECORDS = ("damper", "forecaster", "pattern", "groups", "calibration", "incidents")
VERSIONS |= dict.fromkeys(RECORDS, 1) | {"groups": 2, "forecaster": 3}


@dataclass
class Parts:
    intake: Intake
    window: Window
    tracker: Tracker
    published: Published
    damper: Damper
    forecaster: Forecaster
    pattern: PatternScale
    groups: GroupScale
    calibration: Calibration
    incidents: Incidents

    @classmethod
    def of(cls, settings: EngineSettings) -> Self:
        return cls(
            *(Intake(settings), Window(settings), Tracker(settings), Published(), Damper()),
            Forecaster.of(settings.bin_width, settings.kind == "undirected"),
            *(PatternScale(), GroupScale(Baseline(settings.kind)), Calibration(settings.bin_width)),
            Incidents(Regrouping(Regimes(RegimeStore(settings.kind)))),
        )

    def forget(self, slots: NDArray[np.intp]) -> None:
        """Drop evicted nodes, whose slots will be reused."""
        for part in (self.tracker, self.forecaster, self.pattern, self.groups, self.incidents.regimes):
            part.forget(slots)

    def pack(self, head: State, known: Container[str]) -> dict[str, bytes | None]:
        """Return the parts by name. A bin or a slot never changes under its name, and is None if that is ``known``."""
        bins = {f"bin-{each.index}-{len(each.count)}": each for each in self.window.bins}
        stores = self.forecaster.calendar.stores
        slots = {f"slot-{n}-{index}": slot for n, store in enumerate(stores) for index, slot in store.slots.items()}
        states = {
            "head": {**head, "bins": list(bins), "reported": self.published.sides},
            **{name: getattr(self, name).state() for name in ("intake", "window", "tracker")},
            **{name: records.dump(getattr(self, name)) for name in RECORDS},
        }
        closed = {name: None if name in known else _pack(name, vars(each)) for name, each in (bins | slots).items()}
        return {**{name: _pack(name, state) for name, state in states.items()}, **closed}

    def load_kept(self, parts: Mapping[str, bytes], head: State) -> None:
        """Read the parts that every version has."""
        self.published.sides = head["reported"]
        self.window.load(unpack(parts, "window"), [Bin(**unpack(parts, name)) for name in head["bins"]])
        self.intake.load(unpack(parts, "intake"), self.window.bins)
        self.tracker.load(unpack(parts, "tracker"))  # version 1 has arrays besides, which are not needed

    def load_records(self, parts: Mapping[str, bytes]) -> None:
        kinds = get_type_hints(Parts)
        for name in RECORDS:
            setattr(self, name, records.load(kinds[name], unpack(parts, name)))
        for name in (name for name in parts if name.startswith("slot-")):
            store, index = map(int, name.split("-", 2)[1:])
            self.forecaster.calendar.stores[store].slots[index] = Slot(**unpack(parts, name))
        for each in self.forecaster.calendar.stores:
            each.slots = dict(sorted(each.slots.items()))


def unpack(parts: Mapping[str, bytes], name: str) -> State:
    """Read a part of any version up to this release's."""
    return snapshot.unpack(parts[name], VERSIONS.get(name.partition("-")[0], 1))


def _pack(name: str, state: dict[str, Any]) -> bytes:
    return snapshot.pack(state, VERSIONS[name.partition("-")[0]])
