"""The ledger: the merged intervals, and the messages that one change has had."""

from dataclasses import dataclass
from typing import Any

from stream_lnet.messages.alerts import Alert, AlertStatus
from stream_lnet.messages.updates import Interval
from stream_lnet.stream.ids import alert_id
from stream_lnet.stream.state import State


@dataclass(frozen=True)
class Finding:
    """A change as the evidence stands now: its first bin, the regime it returns to if any, and the alert's fields."""

    start: int
    returns_to: int | None
    fields: dict[str, Any]


class Ledger:
    """Only the newest change is open to revision; the others stay as they were."""

    def __init__(self, network: str, bin_width: float) -> None:
        self._network, self._width = network, bin_width
        self.starts: list[int] = []  # of the intervals that reach into the window, as bin indices
        self._regimes: list[int] = []  # of the same intervals
        self._end = 0  # the bin after the newest
        self._numbered = 1  # regimes so far
        self.newest: Alert | None = None

    @property
    def regime(self) -> int:
        return self._regimes[-1] if self._regimes else 0

    def intervals(self) -> list[Interval]:
        spans = zip(self.starts, [*self.starts[1:], self._end], self._regimes, strict=False)
        return [Interval(start * self._width, end * self._width, regime) for start, end, regime in spans]

    def roll(self, oldest: int, newest: int) -> None:
        """Follow the window, which now runs from bin `oldest` to bin `newest`."""
        self._end = newest + 1
        if not self.starts:
            self.starts, self._regimes = [oldest], [0]
        while len(self.starts) > 1 and self.starts[1] <= oldest:
            del self.starts[0], self._regimes[0]

    def raise_alert(self, finding: Finding) -> Alert:
        identity = alert_id(self._network, "structure", finding.start * self._width, self._end * self._width)
        return self._enter(finding, identity, "raised", 0)

    def revise(self, finding: Finding) -> Alert:
        previous = self._withdraw()
        return self._enter(finding, previous.id, "revised", previous.revision + 1)

    def retract(self) -> Alert:
        previous = self._withdraw()
        return previous.model_copy(
            update={
                "status": "retracted",
                "revision": previous.revision + 1,
                "detected_time": self._end * self._width,
                "regime": self.regime,
                "summary": "The change did not last: the bins that followed show the earlier pattern of contacts.",
            }
        )

    def _enter(self, finding: Finding, identity: str, status: AlertStatus, revision: int) -> Alert:
        recurring = finding.returns_to is not None
        self.starts.append(finding.start)
        self._regimes.append(self._numbered if finding.returns_to is None else finding.returns_to)
        self._numbered += not recurring
        self.newest = Alert(
            id=identity,
            network=self._network,
            kind="structure",
            status=status,
            revision=revision,
            change_time=finding.start * self._width,
            detected_time=self._end * self._width,
            regime=self.regime,
            recurring=recurring,
            **finding.fields,
        )
        return self.newest

    def _withdraw(self) -> Alert:
        if self.newest is None:
            raise RuntimeError("there is no change to revise")
        previous, self.newest = self.newest, None
        del self.starts[-1], self._regimes[-1]
        self._numbered -= not previous.recurring
        return previous

    def state(self) -> State:
        newest = self.newest and self.newest.model_dump(mode="json")
        return {
            "starts": self.starts,
            "regimes": self._regimes,
            "end": self._end,
            "numbered": self._numbered,
            "newest": newest,
        }

    def load(self, state: State) -> None:
        self.starts, self._regimes = list(state["starts"]), list(state["regimes"])
        self._end, self._numbered = state["end"], state["numbered"]
        self.newest = state["newest"] and Alert.model_validate(state["newest"])
