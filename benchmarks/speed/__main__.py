"""Every speed and memory figure of docs/performance.md. Both sides of each ratio are measured in the same run.

    python -m benchmarks.speed [PART ...]

It takes about 40 minutes, and wants an idle machine. The ingestion part starts an Apache Kafka of its own.
"""

import argparse
import os
import platform
import subprocess
import sys

PARTS = ("kernel", "solver", "tracking", "scale", "ingestion", "replay")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    # Left to itself, OpenBLAS picks the best kernel for this CPU.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    for part in parts:
        print(f"\n## {part}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.speed.{part}"], env=environment, check=True)


if __name__ == "__main__":
    main()
