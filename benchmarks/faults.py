"""Does a subscriber get exactly the output of an undisturbed run, whatever happens to the service and the broker?

    python -m benchmarks.faults [--kills 20] [--aimed-kills 10] [--seed 0]

It starts an Apache Kafka of its own on loopback. One stream goes into two topics of six partitions. The first is read
in peace. The second is fed bit by bit, with 1% bad messages mixed in, while the faults strike. Exits 1 on a difference.
"""

import argparse
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from confluent_kafka import TopicPartition

from benchmarks.kafka_rig import (
    PATIENCE_SECONDS,
    Instance,
    Sender,
    changing_stream,
    create_topic,
    events_of,
    open_consumer,
    read_json,
    wait_until,
)
from deploy.kafka.broker import LocalKafka

PARTITIONS = 6
BINS_PER_FAULT = 9  # so that each fault has a change to disturb
BIN_SECONDS = 0.2  # of the wall clock, for feeding one bin
BAD_SHARE = 0.01
SESSION_SECONDS = 3  # short, so that failovers are
YEAR_3000 = 32_503_680_000


def bad_message(rng: random.Random, event: dict[str, Any]) -> Any:
    """A spoilt copy of an event."""
    if rng.random() < 0.02:  # rare, since it is a megabyte
        return {**event, "padding": "x" * 1_100_000}
    text = json.dumps(event).encode()
    return rng.choice(
        [
            text[: rng.randrange(len(text))],
            b"\xff" + rng.randbytes(40),
            text[:-1] + b',"deep":' + b"[" * 5000 + b"]" * 5000 + b"}",
            {"source": event["source"], "time": event["time"]},
            {**event, "target": None},
            {**event, "source": "x" * 5000},
            {**event, "count": -1},
            {**event, "time": "yesterday"},
            {**event, "time": YEAR_3000},
            {**event, "time": "3000-01-01T00:00:00Z"},
            {**event, "time": 0},
        ]
    )


class FaultRun:
    """The disturbed topic, its service, and the faults that can befall them. Each fault ends with a service running."""

    def __init__(self, broker: LocalKafka, topic: str, faults: int, seed: int) -> None:
        self._broker, self._topic, self._rng = broker, topic, random.Random(seed)
        self._stream = changing_stream(bins=BINS_PER_FAULT * (faults + 3), seed=seed)
        self._feeder, self._feeding, self._fed = ThreadPoolExecutor(1), Future(), 0
        self._feeding.set_result(None)
        self._spoiler = random.Random(seed)
        self._bad: list[tuple[int, int]] = []
        self._instances = ExitStack()
        create_topic(broker.address, topic, PARTITIONS)
        self._sender = Sender(broker.address, topic)
        first = events_of(self._stream, [0])[0]
        self._bad += self._sender.send([(0, {**first, "time": YEAR_3000}), (1, {**first, "time": 0})])

    def begin(self) -> None:
        self._feed(2 * BINS_PER_FAULT)
        self._service = self._start()
        self._service.wait_for("warming up")

    def close(self) -> None:
        self._instances.close()
        self._feeder.shutdown(cancel_futures=True)

    def kill(self) -> None:
        """SIGKILL at a random moment while events flow; one time in five also the successor, as it starts up."""
        self._feed()
        time.sleep(self._rng.uniform(0, BINS_PER_FAULT * BIN_SECONDS))
        self._service.end(signal.SIGKILL)
        if self._rng.random() < 0.2:
            with self._start() as successor:
                successor.wait_for("Active")
                time.sleep(self._rng.uniform(0, 0.3))
        self._take_over(self._start())

    def kill_in_transaction(self) -> None:
        """SIGKILL as soon as uncommitted output is in the log."""
        self._await_open_transaction()
        self._service.end(signal.SIGKILL)
        self._take_over(self._start())

    def restart_broker(self, kill: bool = False) -> None:
        self._await_open_transaction()
        self._broker.stop(kill)
        self._broker.start()
        self._await_catching_up()

    def kill_broker(self) -> None:
        self.restart_broker(kill=True)

    def join_then_kill_first(self) -> None:
        second = self._start()
        second.wait_for("Standing by")
        self._await_open_transaction()
        self._service.end(signal.SIGKILL)
        self._take_over(second)

    def pause_past_session(self) -> None:
        """SIGSTOP in a transaction; SIGCONT once another instance has moved on; then the first takes over again."""
        first, second = self._service, self._start()
        second.wait_for("Standing by")
        self._await_open_transaction()
        first.process.send_signal(signal.SIGSTOP)
        self._take_over(second)
        self._await_catching_up()
        said = len(first.log)
        first.process.send_signal(signal.SIGCONT)
        first.wait_for("Standing by", said)
        if second.end(signal.SIGTERM) != 0:
            raise RuntimeError(f"SIGTERM gave a failure:\n{''.join(second.log)}")
        self._take_over(first, said)

    def compare(self) -> list[tuple[str, bool]]:
        """Read both topics to their ends, and return each finding with whether it is as it must be."""
        brokers, clean = self._broker.address, f"{self._topic}-clean"
        self._feed(self._stream.bins - self._fed)
        create_topic(brokers, clean, PARTITIONS)
        events = events_of(self._stream, range(self._stream.bins))
        Sender(brokers, clean).deal(events, PARTITIONS)
        self._feeding.result()
        statuses = [self._service.end(signal.SIGTERM)]
        statuses += [
            instance.end() for instance in [self._start("--stop-at-end", topic=t) for t in (self._topic, clean)]
        ]

        alerts, expected = (read_json(brokers, f"{topic}.alerts") for topic in (self._topic, clean))
        embeddings, reference = (read_json(brokers, f"{topic}.embeddings") for topic in (self._topic, clean))
        bins, expected_bins = (
            [each for each in both if each["kind"] == "temporal"] for both in (embeddings, reference)
        )
        nodes, expected_nodes = ({each.get("node"): each for each in both} for both in (embeddings, reference))
        rejected = read_json(brokers, f"{self._topic}.rejected")
        reasons = dict(Counter(each["reason"] for each in rejected))
        counted = round(sum(each["events"] for each in bins))
        written = len(read_json(brokers, f"{self._topic}.embeddings", "read_uncommitted"))
        return [
            (f"exit statuses {statuses}", not any(statuses)),
            (f"{len(alerts)} alerts, against {len(expected)} undisturbed", alerts == expected != []),
            (f"{len(bins)} bins' embeddings, against {len(expected_bins)}", bins == expected_bins != []),
            (f"last embeddings of {len(nodes) - 1} nodes", nodes == expected_nodes),
            (f"{counted} events counted, of {len(events)} good ones", counted == len(events)),
            (
                f"{len(rejected)} rejected, of {len(self._bad)} bad messages: {reasons}",
                sorted((each["partition"], each["offset"]) for each in rejected) == sorted(self._bad),
            ),
            (f"{written - len(embeddings)} embeddings were written and rolled back", written > len(embeddings)),
        ]

    def _start(self, *flags: str, topic: str = "") -> Instance:
        flags = ("--session-timeout", str(SESSION_SECONDS), *flags)
        return self._instances.enter_context(Instance(self._broker.address, topic or self._topic, flags))

    def _take_over(self, instance: Instance, since: int = 0) -> None:
        instance.wait_for("Resumed", since)
        self._service = instance

    def _feed(self, bins: int = BINS_PER_FAULT) -> None:
        """Start to send the next bins, in the background."""
        self._feeding.result()
        self._feeding = self._feeder.submit(self._send, range(self._fed, self._fed + bins))
        self._fed += bins

    def _send(self, bins: range) -> None:
        for index in bins:
            messages = []
            for event in events_of(self._stream, [index]):
                if self._spoiler.random() < BAD_SHARE:
                    messages.append((bad_message(self._spoiler, event), True))
                messages.append((event, False))
            places = self._sender.deal((value for value, _ in messages), PARTITIONS)
            self._bad += [place for place, (_, is_bad) in zip(places, messages, strict=True) if is_bad]
            time.sleep(BIN_SECONDS)

    def _await_open_transaction(self) -> None:
        """Feed, and return when the embeddings topic has records past its last commit, or the chance has gone."""
        place = TopicPartition(f"{self._topic}.embeddings", 0)
        self._await_catching_up()
        with (
            closing(open_consumer(self._broker.address, "read_uncommitted")) as all_records,
            closing(open_consumer(self._broker.address)) as committed,
        ):
            self._feed()
            while not self._feeding.done():
                written = all_records.get_watermark_offsets(place, PATIENCE_SECONDS)[1]
                if written > committed.get_watermark_offsets(place, PATIENCE_SECONDS)[1]:
                    return

    def _await_catching_up(self) -> None:
        """Return when the service has closed the bins that it can."""
        self._feeding.result()
        closable = self._stream.start + (self._fed - 2) * self._stream.bin_width
        embeddings = partial(read_json, self._broker.address, f"{self._topic}.embeddings")
        wait_until(lambda: any(each["time"] >= closable for each in embeddings()[-1:]), "the service to catch up", 0.3)


def run_faults(
    broker: LocalKafka, topic: str, faults: list[Callable[[FaultRun], None]], seed: int = 0
) -> list[tuple[str, bool]]:
    """Strike with each fault in turn, and return the findings of `FaultRun.compare`."""
    with closing(FaultRun(broker, topic, len(faults), seed)) as run:
        run.begin()
        for number, fault in enumerate(faults, 1):
            print(f"fault {number} of {len(faults)}: {fault.__name__}", file=sys.stderr)
            fault(run)
        return run.compare()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20, help="SIGKILLs at random moments")
    parser.add_argument("--aimed-kills", type=int, default=10, help="SIGKILLs inside a transaction")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    faults = [FaultRun.kill] * arguments.kills + [FaultRun.kill_in_transaction] * arguments.aimed_kills
    faults += [
        FaultRun.restart_broker,
        FaultRun.kill_broker,
        FaultRun.join_then_kill_first,
        FaultRun.pause_past_session,
    ]
    random.Random(arguments.seed).shuffle(faults)
    with tempfile.TemporaryDirectory() as folder, LocalKafka(Path(folder)) as broker:
        findings = run_faults(broker, "edges", faults, arguments.seed)
    for finding, good in findings:
        print("ok    " if good else "WRONG ", finding)
    sys.exit(not all(good for _, good in findings))


if __name__ == "__main__":
    main()
