"""The CPU time and memory of the service on many small networks, checkpoints included.

    python -m benchmarks.speed.networks [--networks 1000] [--bins 96] [--brokers ADDRESS]

Each network has 30 services and 70 calls, and sends one message of counts a bin. A bin is sent once the one before is
closed, as on a live topic. Without --brokers it starts an Apache Kafka of its own.
"""

import argparse
import json
import re
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.kafka_rig import Instance, Sender, create_topic, wait_until
from benchmarks.report import print_head, print_row
from deploy.kafka.broker import LocalKafka

START, NODES, CALLS = 1_700_000_040, 30, 70
LAG = 3  # bins: one closes with the one after the next, whose time may be in doubt until a third
SCRAPE_SECONDS = 0.002  # for each network: a few scrapes a bin, as Prometheus makes in a minute
STRETCH = 32  # bins of a row of the table


def messages(networks, index):
    """Yield for each network its counts in one bin."""
    counts = np.random.default_rng([1, index])
    for network in range(networks):
        shape = np.random.default_rng([0, network])
        calls = zip(*shape.integers(NODES, size=(2, CALLS)), counts.poisson(shape.lognormal(3, 1, CALLS)), strict=True)
        common = {"network": f"net{network}", "time": START + 60 * index + 30}
        yield [{"source": f"svc{a}", "target": f"svc{b}", "count": int(n), **common} for a, b, n in calls if n]


def measure(brokers, networks, bins):
    topic = f"networks-{uuid.uuid4().hex[:8]}"
    create_topic(brokers, topic, 1)
    with Instance(brokers, topic) as service, httpx.Client(timeout=120) as client:
        url = json.loads(service.wait_for("/metrics"))["message"].split()[-1] + "metrics"
        process, sender = psutil.Process(service.process.pid), Sender(brokers, topic)

        def closed():
            return float(re.search(r"^stream_lnet_bins_closed_total (\S+)", client.get(url).text, re.MULTILINE)[1])

        print_head("Networks", "Bins", "CPU seconds a bin", "Resident MB")
        first, spent = 0, sum(process.cpu_times()[:2])
        for index in range(bins + LAG):
            sender.deal(messages(networks, index), 1)
            done = index + 1 - LAG
            wait_until(
                lambda done=done: closed() >= done * networks, "the service to keep up", networks * SCRAPE_SECONDS
            )
            if done > 0 and (not done % STRETCH or done == bins):
                now = sum(process.cpu_times()[:2])
                megabytes = process.memory_info().rss / 2**20
                print_row(
                    f"{networks:,}",
                    f"{first + 1} to {done}",
                    f"{(now - spent) / (done - first):.2f}",
                    f"{megabytes:.0f}",
                )
                first, spent = done, now


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--networks", type=int, default=1000)
    parser.add_argument("--bins", type=int, default=96)
    parser.add_argument("--brokers")
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        brokers = options.brokers or stack.enter_context(LocalKafka(folder)).address
        measure(brokers, options.networks, options.bins)


if __name__ == "__main__":
    main()
