"""The first run, which compiles, and a later one, beside the released code. Both replay a log of 48 small bins.

python -m benchmarks.speed.start [--released CHECKOUT]
"""

import resource
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.report import print_head, print_row, timed
from benchmarks.speed.light import write_services
from benchmarks.speed.released import HERE, checkout, parser_for, python_in


def children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def replay(code, log, cache):
    """Return the CPU seconds of the whole command, and the seconds that it took."""
    begun, command = children_seconds(), ("-m", "stream_lnet.cli", "replay", log, "--bin-width", "6h")
    seconds = timed(partial(python_in, code, *command, NUMBA_CACHE_DIR=cache, PYTHONDONTWRITEBYTECODE=""))[1]
    return children_seconds() - begun, seconds


def main():
    with tempfile.TemporaryDirectory() as folder, checkout(parser_for(__doc__).parse_args().released) as released:
        log, compiling = write_services(Path(folder, "small.csv"), 48, 6 * 3600), []
        print_head("Code", "First run, CPU s", "Of that compiling", "Later run, CPU s", "Later run, s")
        for name, code in (("released", released), ("now", HERE)):
            cache = f"{folder}/{name}"
            first, later = replay(code, log, cache)[0], min(replay(code, log, cache) for _ in range(3))
            compiling.append(first - later[0])
            print_row(name, *(f"{seconds:.1f}" for seconds in (first, compiling[-1], *later)))
    print(f"\nCompiling takes {compiling[1] / compiling[0]:.2f} of the released time.")


if __name__ == "__main__":
    main()
