"""`FitResult`: a fitted log, in the user's own node ids and times."""

from functools import cached_property
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from stream_lnet.errors import InputError
from stream_lnet.messages.columns import as_array, read_ids, read_times
from stream_lnet.model.counts import Floats
from stream_lnet.model.estimate import Convergence, Estimate
from stream_lnet.offline import storage
from stream_lnet.offline.inputs import Network
from stream_lnet.offline.names import Names, Node


class FitResult:
    """What `stream_lnet.fit` and `FitResult.load` return.

    Times are numbers in the unit of the fitted times, or Unix seconds if those were dates; methods take dates too.
    Ids are integers if all the fitted ones were whole numbers, and otherwise text.
    """

    def __init__(self, network: Network, estimate: Estimate) -> None:
        self._network, self._estimate = network, estimate

    def __repr__(self) -> str:
        network = self._network
        nodes = f"{len(network.sources)} x " * (network.kind == "bipartite") + str(len(network.targets))
        return f"<FitResult: {nodes} nodes, {network.kind}, intervals={len(self.intervals)}, ranks={self.ranks}>"

    @property
    def change_points(self) -> Floats:
        """(intervals - 1,) the inner boundaries. An event at a boundary belongs to the later interval."""
        return self._estimate.edges[1:-1].copy()

    @property
    def intervals(self) -> Floats:
        """(intervals, 2) the start and end of each."""
        return np.c_[self._estimate.edges[:-1], self._estimate.edges[1:]]

    @property
    def ranks(self) -> tuple[int, ...]:
        """Source, target and temporal. The last is never more than the number of intervals."""
        return self._estimate.factors.ranks

    @property
    def shrinkage(self) -> float:
        """Components weaker than this multiple of Poisson noise were removed. 0 in the paper's method."""
        return self._estimate.shrinkage

    @property
    def convergence(self) -> Convergence:
        """Of the last fit: `converged`, `iterations`, `log_likelihood`, `history`, `step` and `diverged_steps`."""
        return self._estimate.convergence

    @cached_property
    def source_embeddings(self) -> dict[Node, Floats]:
        """Each node's vector as a source, of shape (source rank,)."""
        return dict(zip(self._network.sources.ids, self._estimate.factors.source_factors.copy(), strict=True))

    @cached_property
    def target_embeddings(self) -> dict[Node, Floats]:
        """Each node's vector as a target, of shape (target rank,)."""
        return dict(zip(self._network.targets.ids, self._estimate.factors.target_factors.copy(), strict=True))

    @property
    def temporal_embeddings(self) -> Floats:
        """(intervals, temporal rank)"""
        return self._estimate.factors.temporal_factors.copy()

    def rate(self, source: Any, target: Any, time: Any) -> Floats:
        """Events for each unit of time (each second, for dates). The arguments broadcast against each other.

        Outside the span it is the mean rate of the nearest interval. In a log without self-loops, theirs is 0.
        """
        estimate = self._estimate
        sources, targets, times = _broadcast(self._pairs(source, target) | {"time": _times(time, "time")})
        interval = np.searchsorted(estimate.edges[1:-1], times, side="right")
        volume = np.r_[1, estimate.volume, 1][np.searchsorted(estimate.volume_edges, times, side="right")]
        return self._mean_rate(sources, targets, interval) * volume

    def expected(self, source: Any, target: Any, start: Any = None, end: Any = None) -> Floats:
        """The expected number of events from `start` to `end`, by default over the span: the integral of `rate`."""
        edges = self._estimate.edges
        window = {
            "start": _times(edges[0] if start is None else start, "start"),
            "end": _times(edges[-1] if end is None else end, "end"),
        }
        sources, targets, starts, ends = _broadcast(self._pairs(source, target) | window)
        if (ends < starts).any():
            raise InputError("end must not be before start")
        begun, ended = self._exposure(starts), self._exposure(ends)
        limits = np.r_[-np.inf, self._exposure(edges[1:-1]), np.inf]
        total = np.zeros(sources.shape)
        for interval in range(len(edges) - 1):
            overlap = np.minimum(ended, limits[interval + 1]) - np.maximum(begun, limits[interval])
            if (overlap > 0).any():
                total += self._mean_rate(sources, targets, interval) * np.maximum(overlap, 0)
        return total[()]

    def partners(
        self, node: Any, time: Any = None, *, top: int = 10, role: Literal["source", "target"] = "source"
    ) -> list[tuple[Node, float]]:
        """The `top` most likely partners of a node in the given role, with their rates, the highest first.

        The rates are those at `time`, or by default the means over the span. A node is not its own partner.
        """
        if role not in ("source", "target"):
            raise InputError(f'role must be "source" or "target", not {role!r}')
        if not isinstance(top, int | np.integer) or top < 1:
            raise InputError(f"top must be a whole number of at least 1, not {top!r}")
        network, edges = self._network, self._estimate.edges
        own, others = (network.sources, network.targets)[:: 1 if role == "source" else -1]
        row = _rows(own, node, role)
        if row.ndim or (time is not None and _times(time, "time").ndim):
            raise InputError("partners takes one node and one time")
        source, target = (node, others.ids) if role == "source" else (others.ids, node)
        rates = (
            self.expected(source, target) / (edges[-1] - edges[0]) if time is None else self.rate(source, target, time)
        )
        order = np.argsort(-rates, kind="stable")
        order = (order if network.kind == "bipartite" else order[order != row])[:top]
        return list(zip(others.ids.gather(order), rates[order].tolist(), strict=True))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned NumPy archive, without pickle, to exactly this path."""
        storage.save(path, self._network, self._estimate)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "FitResult":
        """Read what `save` wrote. A damaged or too new file raises a `StreamLnetError` that says so."""
        return cls(*storage.load(path))

    def _pairs(self, source: Any, target: Any) -> dict[str, NDArray]:
        network = self._network
        return {"source": _rows(network.sources, source, "source"), "target": _rows(network.targets, target, "target")}

    def _mean_rate(self, sources: NDArray, targets: NDArray, interval: Any) -> Floats:
        estimate = self._estimate
        rates = np.exp(np.minimum(estimate.factors.log_rate(sources, targets, interval), estimate.ceilings[interval]))
        return rates * (self._network.self_loops | (sources != targets))

    def _exposure(self, times: Floats) -> Floats:
        """The integral of the volume from the start of the span."""
        edges = self._estimate.volume_edges
        running = np.r_[0, np.cumsum(self._estimate.volume * np.diff(edges))]
        return np.interp(times, edges, running) + (times - np.clip(times, edges[0], edges[-1]))


def _rows(names: Names, values: Any, role: str) -> NDArray[np.int32]:
    ids = as_array(values)
    return names.rows(read_ids(ids.ravel(), role), role).reshape(ids.shape)


def _times(values: Any, name: str) -> Floats:
    times = as_array(values)
    return read_times(times.ravel(), name)[0].reshape(times.shape)


def _broadcast(arrays: dict[str, NDArray]) -> tuple[NDArray, ...]:
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes do not match: {shapes}") from None
