"""What the bins around a change show of it: the calls before and after, and who is behind each flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert, Flow
from stream_lnet.messages.insight import Insight
from stream_lnet.web.frames import OTHERS, Frame, sum_pairs
from stream_lnet.web.traffic import Window

SIDE_BINS = 12  # before a change and after it, that are compared
SIDE_PAIRS = 1_000_000  # or as many as have this many pairs
FOCUS_NODES = 8  # of an alert, whose calls are drawn
MOST_CALLS, MOST_ENDS = 14, 8  # of a graph that can still be read: its lines, and the nodes on either side
MOST_MEMBERS = 500  # that are listed of one side of a flow
REGROUPINGS = ("regrouped", "routine")  # the patterns of a change of regime

Mask = NDArray[np.bool_]


class Call(msgspec.Struct):
    source: str | None  # None for all the others
    target: str | None
    before: float  # events a bin
    after: float


class Graph(msgspec.Struct):
    before: tuple[float, float]  # the times compared
    after: tuple[float, float]
    calls: list[Call]


class Side(msgspec.Struct):
    members: list[str]
    certain: bool  # otherwise they are those that fit the flow best


@dataclass
class Comparison:
    """The bins of a window on either side of an alert's change, within ``bounds`` that other changes set."""

    window: Window
    alert: Alert
    bounds: tuple[float, float]

    def __post_init__(self) -> None:
        self.insight: Insight = self.window.insight
        width, time = self.window.width, self.alert.change_time
        first, last = self.bounds[0], min(self.bounds[1], (self.window.bins[-1].index + 1) * width)
        if self.alert.ended_time is not None:
            last = min(last, self.alert.ended_time)
        cut = round(time / width)
        most = int(np.clip(SIDE_PAIRS // max(len(self.window.bins[-1].count), 1), 1, SIDE_BINS))
        old = [each for each in self.window.bins if first / width - 0.5 <= each.index < cut][-most:]
        new = [each for each in self.window.bins if cut <= each.index < last / width - 0.5][:most]
        self.before, self.after = ([self.window.frame(each) for each in side] for side in (old, new))

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        named = {name for flow in self.alert.flows for name in flow.sources + flow.targets}
        places: dict[str, list[int]] = {name: [] for name in named | {entry.node for entry in self.alert.nodes}}
        for place, name in enumerate(self.insight.names):
            if name in places:
                places[name].append(place)
        return places

    def _mask(self, names: Sequence[str]) -> Mask:
        mask = np.zeros(len(self.insight.names), bool)
        mask[[place for name in names for place in self._places[name]]] = True
        return mask

    @cached_property
    def _spans(self) -> list[tuple[float, float]]:
        """Return the times of both sides. Empty bins count in them, so that a silence has a rate of zero."""
        cut = round(self.alert.change_time / self.window.width) * self.window.width
        end = self.after[-1].end if self.after else max(self.alert.detected_time, cut + self.window.width)
        return [(self.before[0].start, self.before[-1].end), (cut, end)]

    def graph(self) -> Graph | None:
        """Return the calls of the alert's nodes that changed most. None if the window no longer reaches before it."""
        if not self.before:
            return None
        leaders = [entry.node for entry in self.alert.nodes[:FOCUS_NODES]]
        focus = self._mask(leaders) if leaders else ~self._mask([])
        source, target, rates = self._rates(focus)
        names, change = [*self.insight.names, None], np.abs(np.sqrt(rates[1]) - np.sqrt(rates[0]))
        order = np.lexsort((-rates.sum(0), -change))[: MOST_CALLS * MOST_ENDS].tolist()
        shown, ends = list[int](), (set[int](), set[int]())
        for row in order:
            grown = ends[0] | {source[row]}, ends[1] | {target[row]}
            if len(shown) < MOST_CALLS and max(map(len, grown)) <= MOST_ENDS:
                shown, ends = [*shown, row], grown
        calls = [Call(names[source[row]], names[target[row]], *_rounded(rates[:, row])) for row in shown]
        rates[:, shown] = 0
        for way, own in enumerate((source, target)):  # a scan shows in the sum of many light calls
            rest = {node: rates[:, own == node].sum(1) for node in sorted(ends[way]) if focus[node]}
            for node in sorted(rest, key=lambda node: -np.ptp(np.sqrt(rest[node])))[:2]:
                if rest[node].any():
                    first, second = (node, OTHERS) if way == 0 else (OTHERS, node)
                    calls.append(Call(names[first], names[second], *_rounded(rest[node])))
        return Graph(self._spans[0], self._spans[1], calls)

    def _rates(self, focus: Mask) -> tuple[NDArray, NDArray, NDArray]:
        """Return the pairs that touch some nodes, and (2, pairs) their events a bin before and after."""
        columns = []
        for side, (frames, (start, end)) in enumerate(zip((self.before, self.after), self._spans, strict=True)):
            for frame in frames:
                rows = focus[frame.source] | focus[frame.target]
                source, target = frame.source[rows], frame.target[rows]
                if self.insight.undirected:  # the alert's nodes stand on the left
                    source, target = np.where(focus[source], [source, target], [target, source])
                rates = frame.count[rows] * (self.window.width / (end - start))
                columns.append((source, target, rates, np.full(len(rates), side)))
        source, target, rates, sides = map(np.concatenate, zip(*columns, strict=True))
        first, second, _ = sum_pairs(source, target, np.ones(len(rates)), len(focus))
        keys = first.astype(np.int64) * len(focus) + second
        places = np.searchsorted(keys, source.astype(np.int64) * len(focus) + target)
        return first, second, np.bincount(sides * len(keys) + places, rates, 2 * len(keys)).reshape(2, -1)

    def sides(self, flow: Flow) -> tuple[list[Mask], list[Side]]:
        """Return the members of both sides of a flow, of which an alert names only the busiest."""
        given = (flow.sources, flow.source_count), (flow.targets, flow.target_count)
        masks = [self._candidates(names, count) for names, count in given]
        if all(count <= len(names) for names, count in given):
            return masks, [Side(list(names), True) for names, _ in given]
        before, after = (self._activity(frames, masks) for frames in (self.before, self.after))
        rose, changed = flow.observed > flow.expected, {entry.node for entry in self.alert.nodes}
        sides = []
        for way, (names, count) in enumerate(given):
            activity = after[way] + before[way] * (not rose)
            # Of too many candidates, the members are those that moved as the flow did, if its named ones are movers.
            moved = (np.sqrt(after[way]) - np.sqrt(before[way])) * (1 if rose else -1)
            claim = np.where(self._mask(names), np.inf, moved if changed.issuperset(names) else activity)
            found = np.flatnonzero((activity > 0) | np.isinf(claim))
            members = found[np.argsort(-claim[found], kind="stable")[:count]]
            masks[way] = np.isin(np.arange(len(claim)), members)
            listed = members[np.argsort(-activity[members], kind="stable")[:MOST_MEMBERS]].tolist()
            sides.append(Side([self.insight.names[member] for member in listed], len(found) <= count))
        return masks, sides

    def _candidates(self, names: Sequence[str], count: int) -> Mask:
        """Return the smallest role or group that has these names and is large enough, or else everyone."""
        named = self._mask(names)
        if count <= len(names):
            return named
        options = [~np.zeros_like(named)]
        for labels in (self.insight.roles, self.insight.groups):
            if labels is not None:
                labels = np.pad(labels[: len(named)], (0, max(len(named) - len(labels), 0)), constant_values=-1)
                options.append(np.isin(labels, labels[named]))
        if self.alert.pattern not in REGROUPINGS:
            del options[2:]  # the flows of other incidents are between roles
        return min((mask for mask in options if mask.sum() >= count), key=np.sum, default=options[0])

    def _activity(self, frames: Sequence[Frame], masks: Sequence[Mask]) -> NDArray[np.float64]:
        """Return (2, nodes) the events a bin that each node sent and received within a flow."""
        activity = np.zeros((2, len(masks[0])))
        for frame in frames:
            source, target, count = between(frame, masks, self.insight.undirected)
            activity += [np.bincount(ends, count, len(masks[0])) for ends in (source, target)]
        return activity / max(len(frames), 1)


def between(frame: Frame, masks: Sequence[Mask], undirected: bool) -> tuple[NDArray, NDArray, NDArray]:
    """Return the pairs of a frame that lead from one set of nodes to another."""
    senders, receivers = (np.pad(mask, (0, max(len(frame.names) - len(mask), 0))) for mask in masks)
    source, target = frame.source, frame.target
    if undirected:
        source, target = np.where(senders[source] & receivers[target], [source, target], [target, source])
    rows = senders[source] & receivers[target]
    return source[rows], target[rows], frame.count[rows]


def _rounded(rates: NDArray) -> list[float]:
    return [float(f"{rate:.4g}") for rate in rates]
