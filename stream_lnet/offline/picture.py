"""A fitted log in the terms of the stream, so that the same page and tables can show it.

Each boundary is explained, and each interval compared with the earlier ones, by the detector's own code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from stream_lnet.messages.alerts import Alert
from stream_lnet.messages.batch import EventBatch
from stream_lnet.messages.updates import Embeddings, Interval, Update
from stream_lnet.offline.result import FitResult
from stream_lnet.stream.bins import Bin
from stream_lnet.stream.fit.damping import WeightedBin, damp, dispersion
from stream_lnet.stream.incidents.ids import alert_id
from stream_lnet.stream.incidents.movers import explain
from stream_lnet.stream.incidents.regime_store import RegimeStore
from stream_lnet.stream.ingest.clock import bins_of
from stream_lnet.stream.ingest.pairs import sum_by_pair
from stream_lnet.stream.merging import PLAUSIBLE_NATS
from stream_lnet.stream.scores.group.contrast import contrast
from stream_lnet.stream.scores.group.groups import better_groups, draw_groups
from stream_lnet.stream.scores.group.views import all_views
from stream_lnet.stream.scores.standardise import tail_evidence
from stream_lnet.stream.settings import EngineSettings

PARTS = 8  # of an interval, which stand in for its bins: enough to measure the noise
NEAR_EVENTS = 20_000  # on either side of a boundary; a change that needs more to be placed is hardly placed at all


@dataclass(frozen=True)
class Picture:
    embeddings: Embeddings
    intervals: list[Interval]
    alerts: list[Alert]
    temporal: NDArray[np.float64]  # (intervals, temporal rank)

    def updates(self, events: EventBatch, width: float) -> Iterator[Update]:
        """One for each bin with events and for each gap; the last one carries the intervals and the alerts."""
        bins, place = np.unique(bins_of(np.array(events.time), width), return_inverse=True)
        starts, nodes = [interval.start for interval in self.intervals[1:]], len(self.embeddings.nodes)
        previous = int(bins[0])
        for index, total in zip(bins.tolist(), np.bincount(place, events.count).tolist(), strict=True):
            if previous < index:
                yield Update("", previous * width, index * width, 0.0, nodes, 1.0, 1)
            previous = index + 1
            temporal = self.temporal[np.searchsorted(starts, (index + 0.5) * width)].astype(np.float32)
            alerts, intervals = (self.alerts, self.intervals) if index == bins[-1] else ((), ())
            yield Update("", index * width, previous * width, total, nodes, 1.0, 1, alerts, intervals, temporal)


def picture_of(result: FitResult, events: EventBatch, settings: EngineSettings, merged: bool = True) -> Picture:
    """``events`` are those that were fitted, in time order. Unless ``merged``, the intervals are mere bins."""
    embeddings, source, target = _slots(result, events, settings.kind == "bipartite")
    spans, regimes, alerts = result.intervals.tolist(), [0], list[Alert]()
    cuts = np.r_[0, np.searchsorted(events.time, result.change_points), len(events)]
    if settings.kind == "undirected":
        source, target = np.minimum(source, target), np.maximum(source, target)
    slots, store = len(embeddings.nodes), RegimeStore(settings.kind)
    positions = np.nan_to_num(np.hstack([embeddings.source, embeddings.target]))

    def names(chosen: NDArray) -> list[str]:
        return [embeddings.nodes[slot] for slot in chosen.tolist()]

    parts = (_weighted(source[a:b], target[a:b], events.count[a:b], slots) for a, b in pairwise(cuts))
    for number, (old, new) in enumerate(pairwise(parts) if merged else (), 1):
        noise = max(dispersion(old), dispersion(new), 1.0)
        ungrouped = np.full(slots, -1, np.int32)
        groups = (
            better_groups(draw_groups(positions, old, slots), ungrouped, old, settings.kind, noise) if old else None
        )
        groups = ungrouped if groups is None else groups
        returns_to = store.recognise(new, old, regimes[-1], groups, noise)
        store.remember(regimes[-1], groups, old)
        regimes.append(max(regimes) + 1 if returns_to is None else returns_to)
        fields = explain(new, old, groups, noise, settings, names).fields(returns_to, settings.kind)
        strength = max(contrast(view, new, old, noise).strength for view in all_views(groups, settings.kind))
        earliest, latest = _plausible_times(result, events, cuts[number - 1 : number + 2], number, noise)
        alerts.append(
            Alert(
                id=alert_id("", "structure", spans[number][0], spans[-1][1]),
                status="raised",
                change_time=spans[number][0],
                change_time_earliest=earliest,
                change_time_latest=latest,
                detected_time=spans[-1][1],
                evidence=round(float(tail_evidence(strength, np.inf)), 1),
                regime=regimes[-1],
                first_detected_time=spans[-1][1],
                **fields,
            )
        )
    regimes = regimes if merged else [0] * len(spans)
    intervals = [Interval(start, end, regime) for (start, end), regime in zip(spans, regimes, strict=True)]
    return Picture(embeddings, intervals, alerts, result.temporal_embeddings)


def _slots(result: FitResult, events: EventBatch, bipartite: bool) -> tuple[Embeddings, NDArray, NDArray]:
    """A row for each node, the targets of a bipartite network last, and the rows of each event's two ends."""
    sides = result.source_embeddings, result.target_embeddings
    names = [[str(node) for node in side] for side in sides]
    vectors = [np.array(list(side.values()), np.float32) for side in sides]
    offset = len(names[0]) * bipartite
    source, target = (
        ends.replace_strict(known, np.arange(len(known)) + shift, return_dtype=pl.Int32).to_numpy(writable=True)
        for ends, known, shift in zip((events.source, events.target), names, (0, offset), strict=True)
    )
    nodes = names[0] + names[1] * bipartite
    padding = ((0, len(nodes) - len(names[0])), (offset, 0))
    padded = [np.pad(rows, (pad, (0, 0)), constant_values=np.nan) for rows, pad in zip(vectors, padding, strict=True)]
    activity = np.bincount(source, events.count, len(nodes)) + np.bincount(target, events.count, len(nodes))
    return Embeddings(nodes, padded[0], padded[1], activity.astype(np.float64)), source, target


def _weighted(source: NDArray, target: NDArray, count: NDArray, slots: int) -> Sequence[WeightedBin]:
    """The events of one interval, in stretches of equal size."""
    bins: list[Bin] = []
    for first, last in pairwise(np.unique(np.linspace(0, len(count), PARTS + 1).astype(int))):
        rows = slice(first, last)
        sources, targets, sums = sum_by_pair(source[rows], target[rows], np.array(count[rows]), slots)
        bins.append(Bin(len(bins), sources, targets, sums.astype(np.float32)))
    raw = dispersion([damp(each, 0, 1.0) for each in bins])
    return [damp(each, each.index % 2, raw) for each in bins]


def _plausible_times(result: FitResult, events: EventBatch, cuts: NDArray, after: int, noise: float) -> list[float]:
    """The first and the last time at which the boundary before interval ``after`` fits about as well."""
    spans, boundary = result.intervals[after - 1 : after + 1], float(result.intervals[after, 0])
    first, last = max(cuts[0], cuts[1] - NEAR_EVENTS), min(cuts[2], cuts[1] + NEAR_EVENTS)
    ends = events.source[first:last], events.target[first:last]
    before, later = (
        np.log(np.maximum(result.expected(*ends, *span), 1e-300) / max(events.count[a:b].sum(), 1.0))
        for span, (a, b) in zip(spans, pairwise(cuts), strict=True)
    )
    support = np.r_[0, np.cumsum((before - later) * events.count[first:last])]
    plausible = np.flatnonzero(support >= support[cuts[1] - first] - PLAUSIBLE_NATS * noise)
    times = np.r_[spans[0, 0], events.time[first:last], spans[1, 1]]
    return [min(float(times[plausible[0]]), boundary), max(float(times[plausible[-1] + 1]), boundary)]
