"""``stream-lnet`` as a process."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

PROGRAM = [sys.executable, "-m", "stream_lnet.cli"]


@dataclass(frozen=True)
class Done:
    stdout: str
    stderr: str

    @property
    def alerts(self):
        return [json.loads(line) for line in self.stdout.splitlines()]


def run(*arguments, status=0, variables=None, **more):
    """Fails unless it exits with this status, and without a traceback."""
    environment = os.environ | (variables or {})
    done = subprocess.run([*PROGRAM, *map(str, arguments)], capture_output=True, text=True, env=environment, **more)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return Done(done.stdout, done.stderr)
