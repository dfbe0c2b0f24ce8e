"""Volume alerts: a lasting surge, drop or silence, beyond what the stream's own cycle explains."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert
from stream_lnet.stream.ids import alert_id
from stream_lnet.stream.settings import EngineSettings
from stream_lnet.stream.state import State
from stream_lnet.stream.volume import wording
from stream_lnet.stream.volume.evidence import MAX_RUN, Series
from stream_lnet.stream.volume.levels import REFERENCE_BINS, Change, LevelFollower, Stretch
from stream_lnet.stream.volume.rhythm import Rhythm
from stream_lnet.stream.window import Window

OFF_HOURS = 0.1  # of the mean level: where the cycle expects less, a lack of events says nothing
OFF_HOURS_NOISE = 0.25  # of the mean level: what may come in such a bin unremarked
MIN_SHAPE = 0.02  # expected even of a bin that has always been empty, so that a surge there has a finite size
MAX_GAP_BINS = 2**20  # of a gap that are looked at; a week of one-second bins fits
MAX_SIZE = 1e6  # reported for a rise from nothing
GAP_TESTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, MAX_RUN)  # empty bins after which to test


class VolumeDetector:
    """Is told of every bin in order, and words the changes of level as alerts."""

    def __init__(self, settings: EngineSettings, network: str) -> None:
        self._settings, self._network = settings, network
        self._rhythm = Rhythm(settings.bin_width)
        self._follower = LevelFollower(settings.false_alert_rate)
        self._newest: Alert | None = None  # the last message, which a revision or retraction follows
        self._foreseen: list[Alert] = []  # sent during a live silence, ahead of the bins that would give them

    def observe(self, index: int, events: float, window: Window, regime: int) -> list[Alert]:
        """Take a bin with events, which is the newest of ``window``."""
        period = self._rhythm.period
        self._rhythm.record(index, events)
        alerts = []
        if self._rhythm.period != period:
            bins, counts = self._rhythm.recent()
            self._follower.restart(self._telling(bins[:-1], counts[:-1], float(counts[-REFERENCE_BINS:].mean())))
        if len(newest := self._telling(np.array([index]), np.array([events]), self._follower.level)):
            self._follower.extend(newest)
            alerts = list(self._review(window, regime))
        return self._reconcile(alerts, index + 1)

    def observe_gap(self, start: int, end: int, window: Window, regime: int) -> list[Alert]:
        """Take the empty bins from ``start`` up to ``end``, at a cost that does not grow with their number."""
        return self._reconcile(self._alerts_in_gap(start, end, window, regime), end)

    def foresee_silence(self, start: int, end: int, window: Window, regime: int) -> list[Alert]:
        """The alerts, not yet sent, that `observe_gap` would give, while the bins may still turn out to have events."""
        trial = copy.copy(self)
        trial._follower = copy.copy(self._follower)
        sent = {(alert.id, alert.revision) for alert in self._foreseen}
        alerts = trial._alerts_in_gap(start, end, window, regime)
        alerts = [alert for alert in alerts if alert.status != "retracted" and (alert.id, alert.revision) not in sent]
        self._foreseen += alerts
        return alerts

    def _alerts_in_gap(self, start: int, end: int, window: Window, regime: int) -> list[Alert]:
        span = REFERENCE_BINS * 4 + math.ceil(self._rhythm.period)
        bins = np.arange(start, min(end, start + min(span, MAX_GAP_BINS)))
        empty = self._telling(bins, np.zeros(len(bins)), self._follower.level)[:REFERENCE_BINS]
        alerts, done = list[Alert](), 0
        for count in GAP_TESTS:
            if count > len(empty) or self._follower.silent:
                break
            self._follower.extend(empty[done:count])
            alerts += self._review(window, regime)
            done = count
        self._follower.extend(empty[done:])
        return alerts

    def _telling(self, bins: NDArray[np.int64], counts: Series, level: float) -> Stretch:
        """Those of the bins that say something about the level."""
        shapes = self._rhythm.shapes(bins)
        telling = (shapes >= OFF_HOURS) | (counts > OFF_HOURS_NOISE * level)
        return Stretch(bins, counts, np.maximum(shapes, MIN_SHAPE))[telling]

    def _review(self, window: Window, regime: int) -> Iterator[Alert]:
        change = self._follower.review(report=window.pushed >= self._settings.warm_up_bins)
        if change is not None:
            self._newest = self._alert(change, window, regime)
            yield self._newest

    def _alert(self, change: Change, window: Window, regime: int) -> Alert:
        width = self._settings.bin_width
        earlier = None if change.status == "raised" else self._newest
        nodes, culprits = wording.blame(change, window, self._settings.top_nodes)
        return Alert(
            id=earlier.id if earlier else alert_id(self._network, "volume", change.start * width, change.end * width),
            network=self._network,
            kind="volume",
            status=change.status,
            revision=earlier.revision + 1 if earlier else 0,
            change_time=change.start * width,
            change_time_earliest=change.earliest * width,
            change_time_latest=change.latest * width,
            detected_time=change.end * width,
            evidence=round(abs(math.log10(change.chance)), 2),
            size=round(min(change.observed / change.expected, MAX_SIZE), 6) if change.expected else MAX_SIZE,
            nodes=nodes,
            regime=regime,
            recurring=change.recurring,
            summary=wording.summary(change, culprits, cyclic=bool(self._rhythm.period)),
        )

    def _reconcile(self, alerts: list[Alert], end: int) -> list[Alert]:
        """Leave out what was foreseen, and take back what was foreseen in vain."""
        if not self._foreseen:
            return alerts
        foreseen, self._foreseen = {(alert.id, alert.revision): alert for alert in self._foreseen}, []
        messages = [alert for alert in alerts if foreseen.pop((alert.id, alert.revision), None) is None]
        for wrong in {alert.id: alert for alert in foreseen.values()}.values():
            update = {"revision": wrong.revision + 1, "detected_time": end * self._settings.bin_width}
            if self._newest is not None and self._newest.id == wrong.id:  # a true drop, wrongly revised to a silence
                self._newest = self._newest.model_copy(update={**update, "status": "revised"})
                messages.append(self._newest)
            else:
                summary = "The stream was not silent after all: its events were delayed."
                messages.append(wrong.model_copy(update={**update, "status": "retracted", "summary": summary}))
        return messages

    def state(self) -> State:
        return {
            "rhythm": self._rhythm.state(),
            "follower": self._follower.state(),
            "newest": self._newest and self._newest.model_dump(),
            "foreseen": [alert.model_dump() for alert in self._foreseen],
        }

    def load(self, state: State) -> None:
        self._rhythm.load(state["rhythm"])
        self._follower.load(state["follower"])
        self._newest = state["newest"] and Alert(**state["newest"])
        self._foreseen = [Alert(**stored) for stored in state["foreseen"]]
