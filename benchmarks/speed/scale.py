"""Time and memory against the size of the network, each size in a fresh process.

A run fills the window, and then a hundredth of the nodes change their group, and a busy node falls silent. Its time
covers all that the service does for a bin but Kafka itself: binning, the refit, detection, encoding the embeddings, and
a checkpoint.
"""

import sys
import time

import numpy as np
import polars as pl

from benchmarks.report import in_fresh_process, peak_megabytes, print_head, print_row
from simulators.patterns import Communities
from simulators.simulation import Phase, Simulation
from stream_lnet.cli.feeds import simulated_batches
from stream_lnet.kafka.checkpoint import Checkpoints, Owner
from stream_lnet.messages.batch import EventBatch, concatenate
from stream_lnet.messages.wire import encode_nodes
from stream_lnet.stream.engine import Engine
from stream_lnet.stream.settings import EngineSettings

SETTINGS = EngineSettings(bin_width=1)
CHANGE, BINS = 70, 84
BUSY, BUSY_EVENTS = "busy", 100
# Nodes and events a bin. The last two have 1 and 10 million events in the window.
SIZES = ((100, 1000), (1000, 10_000), (1000, 100_000), (10_000, 15_625), (100_000, 156_250))


def with_busy_node(batch, index, nodes):
    rng = np.random.default_rng(index)
    size = rng.poisson(BUSY_EVENTS)
    source, target = pl.Series([BUSY] * size), pl.Series(rng.integers(nodes, size=size)).cast(pl.String)
    busy = EventBatch.named(source, target, index + rng.random(size), np.ones(size), np.arange(size))
    return concatenate([batch, busy]).sorted()


def measure(nodes, events_per_bin):
    first, movers = Communities.random(nodes, groups=6), np.arange(0, nodes, 100)
    stream = Simulation([Phase(0, first), Phase(CHANGE, first.move(movers))], BINS, events_per_bin)
    engine, checkpoints = Engine(SETTINGS), Checkpoints(Owner("edges", "group", False))
    seconds, published, alerts = [], [], []
    for index, batch in enumerate(simulated_batches(stream)):
        batch = with_busy_node(batch, index, nodes) if index < CHANGE else batch
        begun = time.perf_counter()
        engine.add(batch)
        for update in engine.advance():
            published.append(len(encode_nodes(update, False, set())))
            alerts += [alert for alert in update.alerts if alert.status == "raised"]
        checkpoints.save({"": engine}, {})
        seconds.append(time.perf_counter() - begun)
    culprits = {*map(str, movers), BUSY}
    found = "; ".join(
        f"{alert.pattern} in bin {alert.change_time:.0f} after {alert.detected_time - CHANGE:.0f}, "
        f"{sum(entry.node in culprits for entry in alert.nodes)} of {len(alert.nodes)} named rightly"
        for alert in alerts
    )
    full = slice(SETTINGS.window_bins - 20, None)
    return np.mean(seconds[full]), np.max(seconds[full]), peak_megabytes(), np.mean(published[full]) / nodes, found


def main(sizes=SIZES):
    print_head("Nodes", "Events a bin", "Mean s a bin", "Slowest", "Peak MB", "Republished", f"Change in bin {CHANGE}")
    results = []
    for nodes, events in sizes:
        results.append(in_fresh_process(measure, nodes, events))
        mean, slowest, peak, published, found = results[-1]
        print_row(
            f"{nodes:,}", f"{events:,}", f"{mean:.3f}", f"{slowest:.2f}", f"{peak:.0f}", f"{published:.1%}", found
        )
    if sizes == SIZES:
        (_, _, floor, *_), *_, (small, _, low, *_), (large, _, high, *_) = results
        print(f"\nTen times the size: {large / small:.1f} times the time, {high / low:.1f} times the memory, ", end="")
        print(f"{(high - floor) / (low - floor):.1f} times that above the smallest run's.")


if __name__ == "__main__":
    main([tuple(map(int, sys.argv[1:]))] if sys.argv[1:] else SIZES)
