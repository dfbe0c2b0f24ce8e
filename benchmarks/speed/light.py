"""The CPU time of ``replay`` on light streams beside the released code, on one thread and not counting start-up.

    python -m benchmarks.speed.light [LOG:WIDTH ...] [--released CHECKOUT]

Without a log it takes a simulated week of 30 services.
"""

import re
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.report import print_head, print_row
from benchmarks.speed.released import HERE, checkout, measured, parser_for

START = 1_700_006_400


def write_services(path, bins, seconds):
    """Write counts of 70 calls among 30 services, with a daily cycle. From three quarters on, half the calls move."""
    rng = np.random.default_rng(0)
    source, target, moved = rng.integers(30, size=(3, 70))
    times = START + seconds * (np.arange(bins)[:, None] + 0.5)
    counts = rng.poisson(rng.lognormal(5, 1, 70) * (1.5 + np.sin(times * 2 * np.pi / 86400)))
    targets = np.where((np.arange(bins)[:, None] >= 0.75 * bins) & (np.arange(70) % 2 == 0), moved, target)
    columns = np.broadcast_arrays(source, targets, times, counts)
    log = pl.DataFrame([column.ravel() for column in columns], ["source", "target", "time", "count"])
    log.write_csv(path)
    return str(path)


def main():
    parser = parser_for(__doc__)
    parser.add_argument("logs", nargs="*", metavar="LOG:WIDTH")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, checkout(options.released) as released:
        small = write_services(Path(folder, "small.csv"), 48, 6 * 3600)
        logs = [log.rsplit(":", 1) for log in options.logs] or [
            (write_services(Path(folder, "week.csv"), 672, 900), "15m")
        ]
        print_head("Log", "Bins", "Released, s", "Now, s", "Now, ms a bin", "Times as fast")
        for log, width in logs:
            (then, _), (now, notes) = (measured(code, "warm_replay", small, log, width) for code in (released, HERE))
            bins = int(re.search(r"in ([\d,]+) bins", notes)[1].replace(",", ""))
            print_row(
                Path(log).name, f"{bins:,}", f"{then:.2f}", f"{now:.2f}", f"{1e3 * now / bins:.2f}", f"{then / now:.1f}"
            )


if __name__ == "__main__":
    main()
