"""Simulated bins for the tracker, and the held-out gain of a fit over node activity alone."""

import numpy as np

from stream_lnet.stream.bins import Bin
from stream_lnet.stream.fit.damping import damp
from stream_lnet.stream.ingest.pairs import sum_by_pair


def closed_bin(stream, index):
    """A bin of a simulation, with the nodes' numbers as their slots."""
    events, nodes = stream.bin(index), stream.phases[0].pattern.size
    ends = events.source.astype(np.int32), events.target.astype(np.int32)
    source, target, count = sum_by_pair(*ends, np.ones(len(events)), nodes)
    return damp(Bin(index, source, target, count.astype(np.float32)), index % 2, 1.0)


def held_out_gain(log_rates, window, fresh):
    """Nats for each event of ``fresh``, a second draw of the newest bin.

    ``log_rates`` is (nodes, nodes), up to a constant. The activity model has the degrees of the window.
    """
    means = []
    for logs in (log_rates, activity_log_rates(window, len(log_rates))):
        rates = np.exp(logs)
        means.append(logs[fresh.source, fresh.target].mean() - np.log(rates.sum() - rates.trace()))
    return means[0] - means[1]


def tracked_log_rates(tracker, window, nodes):
    lift = tracker.lift(*np.indices((nodes, nodes)).reshape(2, -1)).reshape(nodes, nodes)
    return np.log(lift) + activity_log_rates(window, nodes)


def activity_log_rates(window, nodes):
    sent, received = (
        sum(np.bincount(getattr(each, role), each.count, nodes) for each in window) + 0.5
        for role in ("source", "target")
    )
    return np.log(sent)[:, None] + np.log(received)
