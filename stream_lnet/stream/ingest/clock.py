"""The event-time clock of one lane, which a few wrong timestamps cannot move.

An event close to the clock moves it at once. One that jumps ahead is held while the events after it vote: those that
it would make late vote against it, the others for it. A log in time order casts no vote against, however sparse it is.
Each verdict is a function of the lane's sequence alone.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_lnet.compiled import compiled
from stream_lnet.messages.batch import NO_EVENTS, EventBatch, concatenate
from stream_lnet.stream.ingest.batches import batch_state, load_batch, select
from stream_lnet.stream.state.records import State

QUORUM = 16  # votes that settle a jump: more than a few wrong timestamps in a row, and a short wait on a sparse stream
MAX_HELD = 4096  # bounds a lane's memory, and outlasts a large message whose events all have one wrong time
MAX_BIN = 2.0**48  # beyond this a float64 time no longer resolves a bin, and EDGE_TOLERANCE would span one
EDGE_TOLERANCE = 2.0**-51  # two roundings, so that time 0.3 falls in bin 3 at width 0.1

ACCEPTED, LATE, OUTLIER, HELD = range(4)


@compiled
def bin_of(time: float, width: float) -> float:
    """The index of the bin that holds ``time``, as a float: infinite for an infinite time."""
    position = time / width
    return np.floor(position * (1 + EDGE_TOLERANCE if position > 0 else 1 - EDGE_TOLERANCE))


@compiled
def bins_of(times: NDArray[np.float64], width: float) -> NDArray[np.int64]:
    """`bin_of` for each time, clipped to ``MAX_BIN``."""
    bins = np.empty(len(times), np.int64)
    for row in range(len(times)):
        bins[row] = min(max(bin_of(times[row], width), -MAX_BIN), MAX_BIN)
    return bins


@dataclass(frozen=True)
class Verdicts:
    """Events whose fate is settled."""

    accepted: EventBatch
    late: EventBatch
    outliers: EventBatch


class LaneClock:
    """The newest trusted time of one lane, and the events that wait for a verdict."""

    def __init__(self, width: float, grace: float) -> None:
        self._width, self._grace = width, grace
        self.time = -math.inf
        self.held = NO_EVENTS

    def judge(self, batch: EventBatch, first_open: float, ending: bool = False) -> Verdicts:
        """Take the lane's next events. Those before bin ``first_open`` are late whatever the clock says.

        With ``ending`` no further vote is awaited: what is still held afterwards was neither confirmed nor outvoted.
        """
        events = concatenate([self.held, batch])
        times = np.require(events.time, np.float64, ["C", "W"])
        verdict, self.time = _judge(times, self.time, float(first_open), self._width, self._grace, ending)
        if not verdict.any():
            self.held = NO_EVENTS
            return Verdicts(events, NO_EVENTS, NO_EVENTS)
        self.held = select(events, verdict == HELD)
        return Verdicts(*(select(events, verdict == kind) for kind in (ACCEPTED, LATE, OUTLIER)))

    def release(self, before: float) -> EventBatch:
        """Give up the held events before bin ``before``, which the stream as a whole is known to have reached."""
        if not len(self.held):
            return NO_EVENTS
        due = bins_of(self.held.time, self._width) < before
        released, self.held = select(self.held, due), select(self.held, ~due)
        self.time = float(released.time.max(initial=self.time))
        return released

    def state(self) -> State:
        return {"time": self.time, "held": batch_state(self.held)}

    def load(self, state: State) -> None:
        self.time, self.held = state["time"], load_batch(state["held"])


@compiled
def _judge(
    times: NDArray[np.float64], clock: float, first_open: float, width: float, grace: float, ending: bool
) -> tuple[NDArray[np.uint8], float]:
    """A verdict for each event, and the clock after them."""
    verdict = np.zeros(len(times), np.uint8)
    reach = max(width, grace)
    waiting = False
    for row in range(len(times)):
        time = times[row]
        if abs(time) >= MAX_BIN * width:
            verdict[row] = OUTLIER
        elif bin_of(time, width) < first_open or (time < clock and bin_of(time, width) < bin_of(clock - grace, width)):
            verdict[row] = LATE
        elif waiting:
            verdict[row] = HELD
        else:
            if time > clock + reach:
                verdict[row] = _vote(times[row:], clock, first_open, width, grace, ending)
                waiting = verdict[row] == HELD and not ending
            if verdict[row] == ACCEPTED:
                clock = max(clock, time)
    return verdict, clock


@compiled
def _vote(times: NDArray[np.float64], clock: float, first_open: float, width: float, grace: float, ending: bool) -> int:
    """The verdict of the later events on a jump from ``clock`` to ``times[0]``."""
    open_now, open_after = max(first_open, bin_of(clock - grace, width)), bin_of(times[0] - grace, width)
    has_clock = clock > -np.inf
    backers, opponents = 1, 0
    lasted = False
    for time in times[1:]:
        if bin_of(time, width) < open_now or abs(time) >= MAX_BIN * width:
            continue  # turned away whatever the verdict
        if bin_of(time, width) < open_after:
            opponents += 1
        else:
            backers += 1
            lasted |= time >= times[0] + width
        # Before a lane has a clock, a few opponents may as well be the ones that are wrong.
        if opponents >= QUORUM or (has_clock and opponents > backers):
            return OUTLIER
        if (backers > QUORUM and lasted) or backers >= MAX_HELD:
            return ACCEPTED
    if ending and opponents >= backers + (not has_clock):
        return OUTLIER
    return HELD
