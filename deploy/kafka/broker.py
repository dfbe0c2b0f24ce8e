"""A one-node Apache Kafka on loopback, for trials and tests. Needs Java 17 or later and Maven, and no Docker.

    python deploy/kafka/broker.py [--port 9092] [--data DIR]

It runs until Ctrl-C. Topics are kept in the data folder from one run to the next.
"""

import argparse
import base64
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
if not __package__:  # run as a file
    sys.path.insert(0, str(HERE.parents[1]))

from deploy import maven  # noqa: E402
from deploy.maven import HOST, START_TIMEOUT_SECONDS, Unavailable, free_port  # noqa: E402

JAVA_OPTIONS = ["-Xmx512m", *maven.LIGHT_JAVA]


def fetch_jars() -> Path:
    return maven.fetch_jars(HERE / "pom.xml", "Apache Kafka")


@dataclass(frozen=True)
class Node:
    id: int
    controllers: Mapping[int, int]  # the port of each node that is one
    cluster: str


def _new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class LocalKafka:
    """A broker and its controller in one process, which can be stopped and started again on the same data.

    Parameters
    ----------
    listeners
        Further listeners: name to (security protocol, port).
    properties
        Broker settings, over those of server.properties.
    scram_users
        Credentials in the form that Kafka's storage tool takes: ``SCRAM-SHA-256=[name=a,password=b]``.
    node
        Its place in a cluster of several; see `local_cluster`.
    classes
        A folder of further classes, such as a policy.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        listeners: Mapping[str, tuple[str, int]] | None = None,
        properties: Mapping[str, str] | None = None,
        scram_users: Sequence[str] = (),
        node: Node | None = None,
        classes: Path | None = None,
    ) -> None:
        path = os.pathsep.join(map(str, filter(None, [fetch_jars() / "*", classes])))
        self._java = ["java", *JAVA_OPTIONS, "-cp", path]
        self._node = node = node or Node(1, {1: free_port()}, _new_cluster_id())
        self._port = port or free_port()
        self._data = folder / "data"
        self._config = folder / "server.properties"
        self._scram_users = scram_users
        self._process: subprocess.Popen[bytes] | None = None
        self.address = f"{HOST}:{self._port}"
        self.log = folder / "kafka.log"

        public = {"PLAINTEXT": ("PLAINTEXT", self._port), **(listeners or {})}
        self.addresses = {name: f"{HOST}:{number}" for name, (_, number) in (listeners or {}).items()}
        every = {**public, "CONTROLLER": ("PLAINTEXT", node.controllers.get(node.id, 0))}
        settings = {
            "node.id": node.id,
            "process.roles": "broker,controller" if node.id in node.controllers else "broker",
            "log.dirs": self._data.resolve().as_posix(),
            "listeners": ",".join(f"{name}://{HOST}:{number}" for name, (_, number) in every.items() if number),
            "advertised.listeners": ",".join(f"{name}://{HOST}:{number}" for name, (_, number) in public.items()),
            "listener.security.protocol.map": ",".join(f"{name}:{kind}" for name, (kind, _) in every.items()),
            "controller.quorum.voters": ",".join(f"{id}@{HOST}:{number}" for id, number in node.controllers.items()),
            **(properties or {}),
        }
        self._settings = (HERE / "server.properties").read_text() + "".join(f"{k}={v}\n" for k, v in settings.items())

    def __enter__(self) -> "LocalKafka":
        try:
            self.start()
        except BaseException:
            self.stop(kill=True)
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Return once the broker takes requests."""
        self.launch()
        self.await_start()

    def move(self, port: int) -> None:
        """Take another port, from the next start on."""
        old, self._port = self.address, port
        self.address = f"{HOST}:{self._port}"
        self._settings = self._settings.replace(f"//{old}", f"//{self.address}")

    def launch(self) -> None:
        with socket.socket() as probe:
            if probe.connect_ex((HOST, self._port)) == 0:
                raise RuntimeError(f"{self.address} is in use; choose another --port")
        self._config.parent.mkdir(parents=True, exist_ok=True)
        self._config.write_text(self._settings)
        if not (self._data / "meta.properties").exists():
            self._format()
        with self.log.open("wb") as log:
            self._process = subprocess.Popen([*self._java, "kafka.Kafka", self._config], stdout=log, stderr=log)

    def await_start(self) -> None:
        assert self._process
        deadline = time.monotonic() + START_TIMEOUT_SECONDS
        while b"Kafka Server started" not in self.log.read_bytes():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop(kill=True)
                raise RuntimeError(f"Kafka did not start. The end of {self.log}:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.1)

    def wait(self) -> None:
        if self._process:
            self._process.wait()

    def stop(self, kill: bool = False) -> None:
        if self._process:
            self._process.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
            self._process.wait()
            self._process = None

    def _format(self) -> None:
        cluster = self._node.cluster
        command = [*self._java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "-c", str(self._config)]
        command += [f"--add-scram={user}" for user in self._scram_users]
        tool = subprocess.run(command, capture_output=True, text=True)
        if "UnsupportedClassVersionError" in tool.stderr:
            raise Unavailable("Apache Kafka needs Java 17 or later, and `java` is older")
        if tool.returncode:
            raise RuntimeError(f"Kafka could not format {self._data}:\n{(tool.stdout + tool.stderr)[-2000:]}")


@contextmanager
def local_cluster(
    folder: Path, controllers: int = 3, options: Callable[[], Mapping[str, Any]] = dict
) -> Iterator[list[LocalKafka]]:
    """Three brokers, of which the first are controllers too. ``options`` gives further arguments for each.

    A topic has three replicas by default, and two must be in sync.
    """
    ports, cluster, nodes = {id: free_port() for id in range(1, controllers + 1)}, _new_cluster_id(), []
    usual = {f"{name}.replication.factor": "3" for name in ("default", "offsets.topic", "transaction.state.log")}
    usual |= {"min.insync.replicas": "2", "transaction.state.log.min.isr": "2"}
    # So that a dead broker's partitions get new leaders soon.
    usual |= {
        "broker.session.timeout.ms": "3000",
        "broker.heartbeat.interval.ms": "500",
        "replica.lag.time.max.ms": "5000",
    }
    for id in (1, 2, 3):
        given = dict(options())
        given["properties"] = usual | dict(given.get("properties", {}))
        nodes.append(LocalKafka(folder / str(id), node=Node(id, ports, cluster), **given))
    try:
        for node in nodes:
            node.launch()
        for node in nodes:
            node.await_start()
        yield nodes
    finally:
        for node in nodes:
            node.stop(kill=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--data", type=Path, default=HERE.parents[1] / ".kafka", help="for topics and the log")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with LocalKafka(arguments.data, arguments.port) as broker:
            print(f"Apache Kafka is ready at {broker.address}. Its log is {broker.log}. Ctrl-C stops it.", flush=True)
            broker.wait()
        sys.exit(f"Kafka stopped by itself; see {broker.log}")
    except (Unavailable, RuntimeError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
