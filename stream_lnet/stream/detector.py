"""The loop that each closed bin takes.

    closed bin ▶ forecast ▶ scores, at each scale ▶ calibrate ▶ merge ▶ incidents ▶ explain
                    ▲                                             │         │
                    └─ warm-started fit, on the merged intervals ◀┘         │
                    └──────────────── what not to learn from ───────────────┘

`Detector._detect` and `Detector._judge` are this diagram.
"""

import copy
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import in_parallel
from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.updates import Update
from stream_lnet.stream.fit.published import Departed
from stream_lnet.stream.forecast.series import TOTAL_ROW
from stream_lnet.stream.incidents.scene import Scene
from stream_lnet.stream.ingest.pairs import ListedPairs, NamedPairs
from stream_lnet.stream.insight import insight_of
from stream_lnet.stream.scores.base import Scale, Step
from stream_lnet.stream.scores.selection import merge_changes
from stream_lnet.stream.scores.series import SeriesScale
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state.parts import Parts

_THREADED_PAIRS = 5000  # the work for a lighter bin is mostly Python's, which threads would only slow
_THREADED_NODES = 30_000  # past this the fit alone keeps the threads busy, and the two peaks of memory would add up

_log = logging.getLogger(__name__)


class Detector:
    """Takes closed bins in order, and learns from them into ``parts``. With ``insight`` its updates have that too."""

    def __init__(self, settings: EngineSettings, network: str, parts: Parts, insight: bool = False) -> None:
        self.settings, self.network, self.parts, self.insight = settings, network, parts, insight
        self._step: Step | None = None  # the last one judged, until its update is made

    @property
    def warm_up(self) -> float:
        """From 0 to 1; alerts can come at 1."""
        return min(1.0, self.parts.window.pushed / self.settings.warm_up_bins)

    def close_bin(self, index: int, pairs: ListedPairs | NamedPairs, left_out: float = 0.0) -> Update:
        """Take a bin with events, of which ``left_out`` are not among the pairs."""
        parts, window, departed = self.parts, self.parts.window, Departed()

        def evict(slots: NDArray[np.intp]) -> None:
            parts.forget(slots)
            departed.extend(parts.published.withdraw(window, slots, np.False_))

        if left_out := left_out + window.push(index, pairs, evict, parts.forecaster.nodes_in_use):
            _log.warning(
                "network %r: the bin at time %.15g is past the limit on nodes or pairs; "
                "%.15g of its events count towards volume but not structure",
                *(self.network, index * self.settings.bin_width, left_out),
            )
        events, alerts = self._detect(left_out)
        moved, gone = parts.published.report(parts.tracker, window)
        fit = {"temporal": parts.tracker.temporal(), "moved": moved, "departed": departed + gone}
        return self.update(index, index + 1, events, alerts, **fit)

    def close_gap(self, start: int, end: int) -> Update:
        """Take a run of empty bins."""
        return self.update(start, end, 0.0, list(self._judge_gap(start, end)))

    def foresee_silence(self, start: int, end: int) -> Alert | None:
        """Return the alert that a gap of at least these bins would give for the whole network. Nothing is learned."""
        copies = {name: copy.deepcopy(getattr(self.parts, name)) for name in ("forecaster", "incidents")}
        trial = Detector(self.settings, self.network, replace(self.parts, **copies))
        alerts = trial._judge_gap(start, end, whole=False)
        return next((alert for alert in alerts if (alert.scope, alert.pattern) == ("network", "silent")), None)

    def update(self, start: int, end: int, events: float, alerts: list[Alert], **fit: Any) -> Update:
        """Return the report on bins ``start`` to ``end``."""
        parts, width, step, self._step = self.parts, self.settings.bin_width, self._step, None
        nodes, fits, intervals = len(parts.window.nodes), parts.tracker.fits, parts.incidents.regimes.intervals(width)
        return Update(
            *(self.network, start * width, end * width, events, nodes, self.warm_up, fits, alerts, intervals),
            insight=insight_of(parts, step, alerts) if self.insight else None,
            **fit,
        )

    def _detect(self, left_out: float) -> tuple[float, list[Alert]]:
        """Take the newest bin of the window, of which ``left_out`` events are in no pair, once round the loop.

        Return its events and its alerts.
        """
        parts, window, slots = self.parts, self.parts.window, self.parts.window.nodes.slots
        forecaster, tracker, damper, incidents = parts.forecaster, parts.tracker, parts.damper, parts.incidents

        forecast = forecaster.forecast(window.bins, slots, left_out, tracker.lift, self.settings.zone, incidents.keys)
        held = incidents.held(forecaster.table)
        if incidents.open:
            forecast = forecaster.allow_for(forecast, incidents.local_rows(forecaster.table), not held[TOTAL_ROW])
        reweighed, cuts = damper.push(window.bins, forecaster.peers.unit), tuple(incidents.regimes.starts)
        step = Step(forecaster, forecast, held, damper.bins, slots, damper.noise, reweighed, cuts)

        # A bin is judged by earlier fits alone, so its own can run meanwhile, on the intervals merged so far.
        refit = partial(tracker.update, damper.bins, cuts, slots, window.pushed)
        judge = partial(self._judge, step, parts.pattern, parts.groups)
        jobs: list[Callable[[], Any]] = [refit, judge]  # the caller takes the first, so helpers stay free to share it
        side_by_side = len(window.bins[-1].count) >= _THREADED_PAIRS and slots <= _THREADED_NODES
        alerts: list[Alert] = in_parallel(call, jobs, side_by_side)[1]

        parts.pattern.review(step, parts.groups.baseline.start, tracker.freeze)
        parts.groups.baseline.review(step.window, step.noise, tracker.positions, tracker.fits)
        return float(forecast.observed[TOTAL_ROW]), alerts

    def _judge(self, step: Step, *regime_scales: Scale) -> list[Alert]:
        """Score a step, calibrate, merge, follow the incidents, and let the forecast learn from all that is not one."""
        parts, series, self._step = self.parts, SeriesScale(), step
        scales = [series, *regime_scales]

        scores = [scale.score(step) for scale in scales]
        null = parts.calibration.null(scores, self.settings.false_alert_rate)
        changes = merge_changes(step, scales, scores, null) if self.warm_up == 1 else []
        scene = Scene(self.network, self.settings, step, parts.window, null, series, parts.pattern, parts.groups)
        alerts = parts.incidents.update(scene, changes)

        if step.window:
            bars = null.bars if self.warm_up == 1 else None
            parts.calibration.learn(scores, bars, scene.outcomes, len(step.window[-1].count))
        if self.warm_up < 1:  # what changes now is the normal to start from
            parts.forecaster.relearn(series.best(scores[0].material >= null.bars[scores[0].family]))
        trust = series.trust(null.bars, step.held)
        parts.forecaster.learn(
            step.forecast, trust, parts.window.bins[-1] if step.window else None, parts.incidents.keys
        )
        return alerts

    def _judge_gap(self, start: int, end: int, whole: bool = True) -> Iterator[Alert]:
        """Take empty bins round the loop. They have no pattern, but every series is told of them."""
        forecaster = self.parts.forecaster
        for index, bins in forecaster.calendar.gap_steps(start, end, whole):
            forecast = forecaster.forecast_gap(index, bins, self.settings.zone)
            yield from self._judge(Step(forecaster, forecast, self.parts.incidents.held(forecaster.table)))
