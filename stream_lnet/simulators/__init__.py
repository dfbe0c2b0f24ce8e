"""In a checkout, this stands for the folder ``simulators`` at its root. A wheel has that folder here instead."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "simulators")]
