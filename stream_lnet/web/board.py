"""What the page, the metrics and the probes know: a bounded summary of the updates so far."""

import threading
import time
from collections import Counter, OrderedDict
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.updates import Embeddings, Status, Update
from stream_lnet.web.layout import Layout
from stream_lnet.web.nodes import NodeTable
from stream_lnet.web.timeline import Timeline

MAX_NETWORKS = 1000  # past this, the one that has been quiet longest leaves the board
MAX_ALERTS = 1000  # of one network: the newest are listed, and all are counted
DATED_FROM = 1e8  # as Unix seconds this is 1973; clocks that count from zero rarely get so far


@dataclass(frozen=True)
class Figures:
    """The numbers of one network."""

    end: float = 0.0  # of the newest closed bin
    events: float = 0.0
    nodes: int = 0
    warm_up: float = 0.0
    messages: Counter[tuple[str, str, bool]] = field(default_factory=Counter)  # alerts by kind, status and recurring


class _Network:
    def __init__(self) -> None:
        self.figures = Figures()
        self.timeline = Timeline()
        self.nodes = NodeTable()
        self.layout = Layout()
        self.alerts: dict[str, Alert] = {}  # the newest message of each id
        self.version = 0

    def add(self, update: Update) -> None:
        self.timeline.add(update)
        self.nodes.remove(update.departed)
        if update.moved is not None:
            self.nodes.put(update.moved)
        for alert in update.alerts:
            # The last message of a change of regime has no flows, and those that showed it are still worth seeing.
            earlier = self.alerts.get(alert.id, alert)
            keep = alert.ended_time is not None and not alert.flows
            self.alerts[alert.id] = alert.model_copy(update={"flows": earlier.flows}) if keep else alert
        while len(self.alerts) > MAX_ALERTS:
            del self.alerts[next(iter(self.alerts))]
        messages = self.figures.messages + Counter((a.kind, a.status, a.recurring) for a in update.alerts)
        events = self.figures.events + float(update.events)
        self.figures = Figures(float(update.end), events, int(update.nodes), float(update.warm_up), messages)


class Board:
    """An observer that remembers enough to draw the picture. Any thread may call it.

    Parameters
    ----------
    title
        What is being watched: a topic or a file.
    dated
        Whether times are Unix seconds, to be shown as dates. None guesses from their size.
    timezone
        The IANA zone in which dates are shown.
    """

    def __init__(
        self, title: str = "", *, dated: bool | None = None, timezone: str = "UTC", fitted: bool = False
    ) -> None:
        self.title, self._fitted = title, fitted
        self._dated, self._timezone = dated, timezone
        self._lock = threading.Lock()
        self._networks: OrderedDict[str, _Network] = OrderedDict()
        self._status: Status | None = None
        self._finished = False
        self._version = 0
        self._last_heard = time.monotonic()

    def on_update(self, update: Update) -> None:
        with self._lock:
            self._touch(update.network).add(update)

    def on_status(self, status: Status) -> None:
        # The sender may go on changing its own mappings.
        status = replace(
            status, rejected=dict(status.rejected), lag=dict(status.lag), watermarks=dict(status.watermarks)
        )
        with self._lock:
            self._status, self._last_heard = status, time.monotonic()

    def on_embeddings(self, network: str, embeddings: Embeddings | None) -> None:
        """Replace the map's nodes with all those of a fit: at the end of a log, or after a restore."""
        if embeddings is not None:
            nodes = NodeTable()
            nodes.put(embeddings)
            with self._lock:
                self._touch(network).nodes = nodes

    def finish(self) -> None:
        """No more updates will come, and that is as it should be."""
        self._finished = True

    @property
    def status(self) -> Status:
        return self._status or Status()

    @property
    def silent_seconds(self) -> float:
        """Wall time since the last update or status, while more are expected."""
        return 0.0 if self._finished else time.monotonic() - self._last_heard

    def figures(self) -> dict[str, Figures]:
        """By network."""
        with self._lock:
            return {name: network.figures for name, network in self._networks.items()}

    def overview(self) -> dict[str, Any]:
        """The service and its networks, for the page. A network's ``version`` changes whenever its views do."""
        with self._lock:
            networks = [
                {"name": name, "version": network.version, "alerts": _standing(network.figures)}
                for name, network in sorted(self._networks.items())
            ]
        status = None if self._status is None else asdict(self._status)
        return {"title": self.title, "finished": self._finished, "status": status, "networks": networks}

    def history(self, name: str) -> dict[str, Any] | None:
        """The timeline and the alerts of one network, for the page; None if it is not on the board."""
        with self._lock:
            if (network := self._networks.get(name)) is None:
                return None
            figures, timeline, alerts = network.figures, network.timeline.view(), list(network.alerts.values())
        alerts.sort(key=lambda alert: (alert.change_time, alert.kind == "structure"), reverse=True)
        return {
            "dated": abs(figures.end) >= DATED_FROM if self._dated is None else self._dated,
            "timezone": self._timezone,
            "events": figures.events,
            "nodes": figures.nodes,
            "warm_up": figures.warm_up,
            "standing": _standing(figures),
            "timeline": timeline,
            "alerts": [alert.model_dump() for alert in alerts],
        }

    def timeline(self, name: str) -> dict[str, Any]:
        """The ``timeline`` of `history` alone; empty for a network that is not on the board."""
        with self._lock:
            return self._networks.get(name, _Network()).timeline.view()

    def map(self, name: str) -> dict[str, Any] | None:
        """The node map of one network, for the page; None if it is not on the board."""
        with self._lock:
            if (network := self._networks.get(name)) is None:
                return None
            points = network.nodes.points()
        return network.layout.view(points)  # outside the lock, so that a viewer never holds up the service

    def _touch(self, name: str) -> _Network:
        if name not in self._networks:
            self._networks[name] = _Network()
        self._networks.move_to_end(name)
        if len(self._networks) > MAX_NETWORKS:
            self._networks.popitem(last=False)
        self._version += 1
        self._last_heard = time.monotonic()
        self._networks[name].version = self._version
        return self._networks[name]


def _standing(figures: Figures) -> int:
    """Alerts raised and not retracted."""
    signs = {"raised": 1, "revised": 0, "retracted": -1}
    return max(0, sum(signs[status] * count for (_, status, _), count in figures.messages.items()))
