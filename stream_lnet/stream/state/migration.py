"""From version 1 of the state, which had a detector of structure and one of volume, and no forecast."""

from collections.abc import Mapping

import numpy as np

from stream_lnet.messages.alerts import Alert
from stream_lnet.stream.fit.damping import Damper
from stream_lnet.stream.forecast.series import TOTAL_ROW
from stream_lnet.stream.incidents.incident import Incident
from stream_lnet.stream.incidents.regime_store import Regime, Sample
from stream_lnet.stream.incidents.regimes import Cut
from stream_lnet.stream.merging import Onset
from stream_lnet.stream.scores.base import Step
from stream_lnet.stream.scores.families import GROUPS
from stream_lnet.stream.scores.group.baseline import Baseline
from stream_lnet.stream.scores.group.scale import Direction
from stream_lnet.stream.scores.series import SeriesScale
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state.parts import Parts, unpack
from stream_lnet.stream.state.records import State


def migrate(parts: Parts, stored: Mapping[str, bytes], settings: EngineSettings) -> None:
    """Fill the parts that version 1 did not have. Those that it had are loaded already."""
    structure, volume = unpack(stored, "structure"), unpack(stored, "volume")
    _take_structure(parts, structure, settings)
    silences = [Alert(**each) for each in volume["foreseen"]]
    parts.incidents.foreseen = silences[-1] if silences else None
    _train(parts, volume, settings)


def _take_structure(parts: Parts, structure: State, settings: EngineSettings) -> None:
    watch, ledger, change, regimes = structure["watch"], structure["ledger"], structure["open"], parts.incidents.regimes
    plan = watch["plan"]
    parts.damper = Damper(watch["seen"], 1.0, plan["dispersion"], watch["noise"])
    parts.groups.history.scores = structure["scores"]
    parts.groups.baseline = Baseline(
        *(settings.kind, plan["baseline_from"], plan["groups_from"], plan["seeds_from"], watch["groups"]),
        *(watch["candidates"], watch["seen"] - watch["drawn_at"], watch["trial"]),
    )
    regimes.starts, regimes.numbers = ledger["starts"], ledger["regimes"]
    regimes.end, regimes.numbered = ledger["end"], ledger["numbered"]
    for place in range(len(structure["regimes"])):
        entry = structure["regimes"][str(place)]
        folds = [Sample(**entry["halves"][fold]) for fold in "01"]
        regimes.store.regimes.append(Regime(entry["number"], entry["groups"], folds))
    if change and ledger["newest"]:  # it could still be revised, so it goes on as an incident, and gets its end
        told = Alert(**ledger["newest"], pattern="regrouped")
        age = watch["seen"] - change["raised_at"]
        raised_at = parts.window.bins[max(len(parts.window.bins) - 1 - age, 0)].index + 1
        parts.groups.accepted = Direction(
            change["view"], change["focused"], change["groups"].copy(), change["baseline_from"]
        )
        regimes.open = Cut(GROUPS, change["groups"], change["interval_from"], raised_at, not told.recurring, age)
        parts.incidents.regrouping.incident = Incident(
            Onset(*[regimes.starts[-1]] * 3), told.evidence, told=told, age=age
        )


def _train(parts: Parts, volume: State, settings: EngineSettings) -> None:
    """Teach the forecast the window's bins, and its calendar the total's longer past."""
    forecaster, bins, slots = parts.forecaster, parts.window.bins, parts.window.nodes.slots
    if not bins:
        return
    histories = volume["rhythm"]["histories"]
    for store in forecaster.calendar.stores:
        # The released cells were a quarter of an hour long, and slots hold whole bins. Where they agree, they serve.
        past = histories[-1] if store.bins > 1 and store.bins * settings.bin_width == 900 else histories[0]
        totals, end = past["sums"], past["end"]
        if past is histories[0] and store.bins > 1:
            cells = np.arange(end - len(totals), end) // store.bins
            totals, end = np.bincount(cells - cells[0], totals), int(cells[-1]) + 1
        first = bins[0].index // store.bins
        store.finder.totals, store.finder.end = totals[: max(len(totals) - (end - first), 0)].copy(), first
    level = volume["follower"]["stretches"][0]["bins"]
    nothing, following = np.zeros(0, np.int64), bins[0].index
    for place, each in enumerate(bins):
        steps = [(index, size, None) for index, size in forecaster.calendar.gap_steps(following, each.index)]
        for index, size, bin in [*steps, (each.index, 1, each)]:
            if bin is None:
                forecast = forecaster.forecast_gap(index, size, settings.zone)
            else:
                forecast = forecaster.forecast(
                    bins[: place + 1], slots, 0.0, parts.tracker.lift, settings.zone, nothing
                )
            held, series = np.zeros(len(forecaster.table), bool), SeriesScale()
            # What the release has told of already is the normal from which to go on.
            forecaster.relearn(~held & (index in parts.incidents.regimes.starts))
            forecaster.relearn(np.array([TOTAL_ROW] * bool(len(level) and index == level[0]), np.intp))
            scores = [series.score(Step(forecaster, forecast, held))]
            bars = parts.calibration.null(scores, settings.false_alert_rate).bars
            if bin is not None:
                parts.calibration.learn(scores, None, [], len(bin.count))
            forecaster.learn(forecast, series.trust(bars, held), bin, nothing)
        following = each.index + 1
    forecaster.contacts.first_seen[np.setdiff1d(np.arange(slots), parts.window.nodes.free)] = bins[0].index
