"""What the launchers of local Java servers share: jars from Maven, kept in a cache, and free ports on loopback."""

import hashlib
import os
import shutil
import socket
import subprocess
import tarfile
import tempfile
from pathlib import Path

HOST = "127.0.0.1"
START_TIMEOUT_SECONDS = 180  # a start takes seconds; this leaves room for a crowded machine
# The simplest collector and compiler: these servers share their cores with the service.
LIGHT_JAVA = ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]


class Unavailable(Exception):
    """Java or the jars cannot be had on this machine."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def fetch_jars(pom: Path, product: str) -> Path:
    """Return the folder of the jars that ``pom`` names, with archives unpacked. Maven fills it on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stream-lnet"
    jars = cache / f"{pom.parent.name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    if not shutil.which("java"):
        raise Unavailable(f"{product} needs Java 17 or later, and `java` is not on the PATH")
    if jars.is_dir():
        return jars
    if not shutil.which("mvn"):
        raise Unavailable(f"Maven fetches {product}, and `mvn` is not on the PATH")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        filled = Path(scratch) / "jars"
        command = ["mvn", "-B", "-q", "-f", str(pom), "dependency:copy-dependencies", f"-DoutputDirectory={filled}"]
        maven = subprocess.run(command, capture_output=True, text=True)
        if maven.returncode:
            raise Unavailable(f"Maven could not fetch {product}:\n{(maven.stdout + maven.stderr)[-2000:]}")
        for archive in list(filled.glob("*.tar.gz")):
            with tarfile.open(archive) as members:
                members.extractall(filled, filter="data")
            archive.unlink()
        try:
            filled.rename(jars)  # in one step, so that a download cut short is never taken for a whole one
        except OSError:
            if not jars.is_dir():  # otherwise another process was quicker
                raise
    return jars
