"""What the wheel installs."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder


def test_the_wheel_has_one_top_level_package_and_its_simulators_run(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        assert {name.split("/")[0] for name in archive.namelist() if ".dist-info" not in name} == {"stream_lnet"}
        archive.extractall(tmp_path)
    (metadata,) = tmp_path.glob("*.dist-info/METADATA")
    for library in ("numba", "aiokafka"):  # whose internals are used
        assert re.search(rf"^Requires-Dist: {library}\b.*<", metadata.read_text(), re.MULTILINE)
    (tmp_path / "simulators.py").write_text("raise ImportError('a module of the user')")
    command = [sys.executable, "-m", "stream_lnet.cli", "simulate", "ring", "--out", "ring.csv"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, check=True)
    assert (tmp_path / "ring.truth.json").exists()
