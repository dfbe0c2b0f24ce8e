"""Delivery to one receiver: in order, at least once, and on a thread of its own, so that it holds up no other."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from stream_lnet.errors import StreamLnetError
from stream_lnet.messages.alerts import Alert
from stream_lnet.paging.triage import Verdict

log = logging.getLogger(__name__)

FIRST_WAIT_SECONDS = 0.5  # doubles after each failure
LONGEST_WAIT_SECONDS = 60.0
IDLE_SECONDS = 0.05
RETRIES = 5  # before a receiver is tried with another alert

# outage: it may pass. alert: this alert will never be taken. setup: none will. unclear: either of the last two.
Blame = Literal["outage", "alert", "setup", "unclear"]


class Failure(Exception):
    """One try failed. The text follows the receiver's name in a sentence, and holds no secret."""

    def __init__(self, cause: str, blame: Blame = "outage", wait: float | None = None) -> None:
        super().__init__(cause)
        self.blame, self.wait = blame, wait  # the seconds that the receiver asked for

    @classmethod
    def of_status(cls, status: int, wait: float | None = None) -> "Failure":
        """Return the failure that an HTTP status stands for."""
        blame: Blame = "alert"
        if status >= 500 or status in (408, 425, 429):
            blame = "outage"
        elif status < 400 or status in (401, 407):
            blame = "setup"
        elif status in (403, 404, 405, 410):
            blame = "unclear"
        return cls(f"answered {status}", blame, wait)


class Receiver:
    """Somewhere that alerts go."""

    name: str  # for the log, so without secrets
    retries: int = RETRIES
    patient = True  # wait for it as long as it takes, rather than exit
    resumes = False  # it is told again, by each new process, of the incidents that are open

    def wants(self, verdict: Verdict) -> bool:
        raise NotImplementedError

    def send(self, alert: Alert) -> None:
        """Try once, or raise a Failure."""
        raise NotImplementedError

    def keep_up(self) -> None:
        """Do what is due between alerts."""


@dataclass(eq=False)
class Delivery:
    alert: Alert
    done: bool = False  # it was taken, or set aside


class Courier:
    """Tells a receiver that is down from an alert that it cannot take, by trying another incident on it."""

    def __init__(self, receiver: Receiver, set_aside: Callable[[Alert, str], None], patient: bool) -> None:
        self.receiver, self._set_aside, self._patient = receiver, set_aside, patient and receiver.patient
        self.error: BaseException | None = None  # why it has stopped
        self._queue: deque[Delivery] = deque()
        self._stopped = threading.Event()
        self._took_last = False
        self._refused: set[str] = set()  # ids
        threading.Thread(target=self._run, name="courier", daemon=True).start()

    def put(self, alert: Alert) -> Delivery:
        self._queue.append(delivery := Delivery(alert))
        return delivery

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        try:
            while not self._stopped.is_set():
                if self._queue:
                    self._deliver(self._queue[0])
                    self._queue.popleft()
                self._pause(0 if self._queue else IDLE_SECONDS)
        except BaseException as error:
            self.error = error

    def _deliver(self, delivery: Delivery) -> None:
        alert, name, backoff, tries = delivery.alert, self.receiver.name, FIRST_WAIT_SECONDS, 0
        while not delivery.done and not self._stopped.is_set() and (failure := self._try(delivery)):
            tries += 1
            refused = failure.blame == "alert"
            refused |= failure.blame == "unclear" and (self._took_last or alert.id in self._refused)
            if not refused and tries > (self.receiver.retries if failure.blame == "outage" else 1):
                if failure.wait is None and self._takes_another(alert):
                    if not (failure := self._try(delivery)):
                        return
                    refused = True
                elif not self._patient:
                    raise StreamLnetError(
                        f"alert {alert.id} was not delivered: {name} {failure}. "
                        "A subscriber with a --name starts with this alert next time"
                    )
            if refused:
                self._set_aside(alert, f"{name} {failure}")
                self._refused.add(alert.id)
                delivery.done, self._took_last = True, False
                return
            wait = backoff if failure.wait is None else max(failure.wait, FIRST_WAIT_SECONDS)
            log.warning(f"Alert {alert.id} is waiting: {name} {failure}; trying again in {wait:g} s.")
            self._pause(wait)
            backoff = min(2 * backoff, LONGEST_WAIT_SECONDS)

    def _try(self, delivery: Delivery) -> Failure | None:
        try:
            self.receiver.send(delivery.alert)
        except Failure as failure:
            return failure
        delivery.done = self._took_last = True
        return None

    def _takes_another(self, alert: Alert) -> bool:
        """Try the next other incident, and the newest, since the next may share the flaw of this one."""
        firsts: dict[str, Delivery] = {}
        for delivery in self._queue.copy():
            if not delivery.done and delivery.alert.id != alert.id:
                firsts.setdefault(delivery.alert.id, delivery)
        others = list(firsts.values())
        return any(self._try(other) is None for other in dict.fromkeys(others[:1] + others[-1:]))

    def _pause(self, seconds: float) -> None:
        self.receiver.keep_up()
        while seconds > 0 and not self._stopped.wait(min(seconds, 1.0)):
            seconds -= 1.0
            self.receiver.keep_up()
