"""Finding the outside programs that some tests drive."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def find_program(*names):
    """The path of the first of these that is installed. Without any the test is skipped, or fails in CI."""
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    for name in names:
        if path := shutil.which(name, path=places):
            return path
    give_up = pytest.fail if os.environ.get("STREAM_LNET_TEST_REQUIRE_TOOLS") else pytest.skip
    return give_up(f"{names[0]} is not installed")
