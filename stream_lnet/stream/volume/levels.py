"""Following the level of volume from step to step."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_lnet.stream.state import State
from stream_lnet.stream.volume import evidence
from stream_lnet.stream.volume.evidence import Series, Step

REFERENCE_BINS = 512  # at the present level, against which a run is tested
TESTS_PER_BIN = 8.0  # what the search over runs and both directions amounts to; set on simulated noise
BRIEF_BINS = 16  # after an alert, in which it is revised if the change deepens or ends, and may be retracted
RETURN_CHANCE = 0.05  # enough to end a brief change: that is expected, and there are few bins to test against
RETRACT_ABOVE = 0.01  # the chance at which a change, judged on all its bins so far, no longer stands
RETURN_RATIO = 1.7  # the most by which a return may miss the old level; its first bins are a noisy guide
LEVEL_BINS = 96  # the newest of a stretch, which give its level
KNOWN_LEVELS = 8  # remembered; with many more, every level would be near one of them


@dataclass(frozen=True)
class Stretch:
    """Bins at one level, oldest first. Those that the cycle expects to be empty, and are, are left out."""

    bins: NDArray[np.int64]
    counts: Series
    shapes: Series

    def __len__(self) -> int:
        return len(self.bins)

    def __getitem__(self, part: slice | NDArray[np.bool_]) -> "Stretch":
        return Stretch(self.bins[part], self.counts[part], self.shapes[part])

    def __add__(self, later: "Stretch") -> "Stretch":
        columns = zip(vars(self).values(), vars(later).values(), strict=True)
        return Stretch(*(np.concatenate(pair)[-REFERENCE_BINS:] for pair in columns))

    @property
    def level(self) -> float:
        """Events a bin at the mean of the cycle, lately."""
        lately = slice(-LEVEL_BINS, None)
        return evidence.level_of(self.counts[lately], self.shapes[lately]) if len(self) else 0.0


NO_BINS = Stretch(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class Change:
    """A step as it is reported. Positions are bin indices, and rates are events a bin since the step."""

    status: Literal["raised", "revised", "retracted"]
    start: int
    earliest: int
    latest: int
    end: int  # after the newest bin used
    observed: float
    expected: float
    old_level: float
    chance: float  # a bin
    recurring: bool
    returned: bool  # to the level that the change before it left
    ended: int | None = None  # where a brief change was over


class LevelFollower:
    """Tests the newest bins against those at the present level, and remembers earlier levels."""

    def __init__(self, false_alert_rate: float) -> None:
        self._needed = false_alert_rate / TESTS_PER_BIN
        self._present = self._previous = NO_BINS
        self._fresh = 0  # the newest bins of `_present`, among which a step may lie
        self._levels: list[float] = []
        self._last: Change | None = None  # the change that began the present level, if it was reported

    @property
    def level(self) -> float:
        """The present level, or the one before it if that is higher and the present one may be an outage."""
        return max(self._present.level, self._previous.level if self.silent or self._is_brief(self._present) else 0)

    @property
    def silent(self) -> bool:
        """Whether the present level is none, so that more empty bins can change nothing."""
        return not self._present.counts.any()

    def restart(self, history: Stretch) -> None:
        """Take these bins as the reference, under a new cycle. What passed for levels may have been its phases."""
        self._present, self._previous, self._levels, self._last = NO_BINS + history, NO_BINS, [], None
        self._fresh = min(self._fresh, BRIEF_BINS)

    def extend(self, bins: Stretch) -> None:
        self._present += bins
        self._fresh = min(self._fresh + len(bins), REFERENCE_BINS)

    def review(self, report: bool) -> Change | None:
        """Test the bins so far. Unless ``report``, a step is followed without a word."""
        present = self._present
        for step in evidence.find_steps(present.counts, present.shapes, self._fresh):
            returned = bool(len(self._previous)) and _is_return(step.after, self._previous.level, step.before)
            if returned and self._is_brief(present[: -step.run]):
                if evidence.rank_chance(step.residuals[: -step.run], step.residuals[-step.run :]) <= RETURN_CHANCE:
                    return self._end(step)
            elif (chance := evidence.chance(step, present.counts, present.shapes, self._needed)) <= self._needed:
                return self._take(step, chance, returned, report)
        return self._retract()

    def _is_brief(self, stretch: Stretch) -> bool:
        return len(stretch) <= BRIEF_BINS and len(self._previous) > 0

    def _take(self, step: Step, chance: float, returned: bool, report: bool) -> Change | None:
        """Move to the level after the step."""
        present, last = self._present, self._last
        old, run = present[: -step.run], present[-step.run :]
        if last and (not self._is_brief(old) or step.rising != (last.observed > last.expected)):
            last = None  # otherwise this is more of the same change
        old_level = last.old_level if last else step.before
        change = Change(
            status="raised",
            start=int(run.bins[0]),
            earliest=int(present.bins[-step.longest - 1]),
            latest=int(present.bins[-step.shortest]) + 1,
            end=int(run.bins[-1]) + 1,
            observed=float(run.counts.mean()),
            expected=old_level * float(run.shapes.mean()),
            old_level=old_level,
            chance=min(1.0, chance * TESTS_PER_BIN),
            recurring=returned or any(not evidence.differ(step.after, level) for level in self._levels),
            returned=returned,
        )
        self._present, self._fresh = run, 0
        if last:
            change = replace(change, start=last.start, earliest=last.earliest, latest=last.latest, status="revised")
            change = replace(change, chance=min(change.chance, last.chance))
        else:
            self._previous = old
            self._remember(step.before)
        self._last = change if report else None
        return self._last

    def _end(self, step: Step) -> Change | None:
        """Go back to the previous level and its reference, after a brief change."""
        last, brief, run = self._last, self._present[: -step.run], self._present[-step.run :]
        self._remember(brief.level)
        self._present, self._previous, self._last, self._fresh = self._previous + run, NO_BINS, None, 0
        return last and replace(_over(last, brief), status="revised", ended=int(run.bins[0]), end=int(run.bins[-1]) + 1)

    def _retract(self) -> Change | None:
        """Withdraw the last change if the bins since then, taken together, are at the old level after all."""
        last, present, both = self._last, self._present, self._previous + self._present
        if last is None or not BRIEF_BINS // 2 <= self._fresh <= BRIEF_BINS or last.status != "raised":
            return None
        residuals = evidence.log_residuals(both.counts, both.shapes) * (1 if last.observed > last.expected else -1)
        chance = evidence.rank_chance(residuals[: -len(present)], residuals[-len(present) :])
        if chance <= RETRACT_ABOVE:
            return None
        self._present, self._previous, self._last, self._levels = both, NO_BINS, None, self._levels[:-1]
        return replace(_over(last, present), status="retracted", chance=min(1.0, chance * TESTS_PER_BIN))

    def _remember(self, level: float) -> None:
        self._levels = [*(known for known in self._levels if evidence.differ(known, level)), level][-KNOWN_LEVELS:]

    def state(self) -> State:
        return {
            "stretches": [vars(self._present), vars(self._previous)],
            "fresh": self._fresh,
            "levels": list(self._levels),
            "last": self._last and asdict(self._last),
        }

    def load(self, state: State) -> None:
        self._present, self._previous = (Stretch(**stored) for stored in state["stretches"])
        self._fresh = state["fresh"]
        self._levels, self._last = list(state["levels"]), state["last"] and Change(**state["last"])


def _over(change: Change, bins: Stretch) -> Change:
    """The change as measured on these bins."""
    expected = change.old_level * float(bins.shapes.mean())
    return replace(change, end=int(bins.bins[-1]) + 1, observed=float(bins.counts.mean()), expected=expected)


def _is_return(level: float, known: float, left: float) -> bool:
    """Whether a step from ``left`` to ``level`` ends at ``known``: the longer the step, the more it may miss by."""
    if not level or not known:
        return level == known
    step = abs(math.log(level / left)) if left else math.inf
    return abs(math.log(level / known)) < min(step / 2, math.log(RETURN_RATIO))
