"""An Apicurio schema registry on loopback, for trials and tests. Needs Java 17 and Maven, and no Docker.

    python -m deploy.registry.registry [--port 8081]

It runs until Ctrl-C, and keeps its schemas in memory only.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from deploy.maven import HOST, LIGHT_JAVA, START_TIMEOUT_SECONDS, Unavailable, fetch_jars, free_port


class LocalRegistry:
    """The registry as a process, for the length of a ``with`` block. ``url`` is its Confluent-compatible API."""

    def __init__(self, folder: Path, port: int | None = None) -> None:
        (runner,) = fetch_jars(Path(__file__).resolve().with_name("pom.xml"), "Apicurio Registry").glob("*-runner.jar")
        port = port or free_port()
        self._command = ["java", "-Xmx384m", *LIGHT_JAVA, f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={port}"]
        self._command += ["-jar", str(runner)]
        self.url = f"http://{HOST}:{port}/apis/ccompat/v6"
        self.log = folder / "registry.log"

    def __enter__(self) -> "LocalRegistry":
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log, cwd=self.log.parent)
        try:
            deadline = time.monotonic() + START_TIMEOUT_SECONDS
            while b"Listening on" not in self.log.read_bytes():
                if self.process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"The registry did not start. Its log ends:\n{self.log.read_text()[-2000:]}")
                time.sleep(0.1)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--port", type=int, default=8081)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder, LocalRegistry(Path(folder), port) as registry:
            print(f"The registry is ready at {registry.url}. Its log is {registry.log}. Ctrl-C stops it.", flush=True)
            registry.process.wait()
            sys.exit(f"The registry stopped by itself. Its log ends:\n{registry.log.read_text()[-2000:]}")
    except (Unavailable, RuntimeError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
