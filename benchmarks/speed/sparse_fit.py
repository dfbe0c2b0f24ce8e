"""`fit` on a large sparse log, beside a released version, each in a fresh process.

    git worktree add ../released dccbbae
    python -m benchmarks.speed.sparse_fit ../released

The nodes form two groups that hold 7 of 8 edges, and the groups are drawn anew halfway, at time 0.5. A small fit comes
first on each side, so that compiling is not counted. Without a path, only this version runs.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

INSIDE = 7 / 8
WARM_UP = 2000, 30_000  # nodes and events: large enough to take the same paths


def sparse_log(nodes, events, seed=0, changes=(0.5,)):
    """Return source, target and time, and (regimes, nodes) the group of each node."""
    rng = np.random.default_rng(seed)
    times, source = np.sort(rng.random(events)), rng.integers(nodes, size=events)
    members = np.array([rng.permutation(nodes) for _ in range(len(changes) + 1)]).reshape(-1, 2, nodes // 2)
    groups = members.reshape(-1, nodes).argsort(axis=1) // (nodes // 2)
    regime = np.searchsorted(changes, times)
    side = groups[regime, source] ^ (rng.random(events) > INSIDE)
    return (source, members[regime, side, rng.integers(nodes // 2, size=events)], times), groups


def share_placed(result, groups):
    """The share of nodes that the best direction of the source embeddings puts in their group, in the worst regime."""
    vectors = np.array(list(result.source_embeddings.values()))
    truth = groups[:, list(result.source_embeddings)].T * 2.0 - 1
    return float((np.sign(vectors @ np.linalg.lstsq(vectors, truth)[0]) == truth).mean(axis=0).min())


def measure(nodes, events, seed):
    """Print the figures of whichever version is first on the path."""
    import stream_lnet

    stream_lnet.fit(*sparse_log(*WARM_UP)[0])
    columns, groups = sparse_log(nodes, events, seed)
    start = time.process_time()
    result = stream_lnet.fit(*columns)
    seconds = time.process_time() - start
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    print(json.dumps([seconds, peak, result.ranks, result.change_points.tolist(), share_placed(result, groups)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("released", type=Path, nargs="?", help="a checkout of the version to compare with")
    parser.add_argument("--nodes", type=int, default=50_000, help="an even number")
    parser.add_argument("--events", type=int, default=750_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.nodes, options.events, options.seed)
    if options.released and not (options.released / "stream_lnet").is_dir():
        parser.error(f"{options.released} is no checkout: it has no folder stream_lnet")

    from benchmarks.report import print_head, print_row  # not at the top: the other side runs this file too

    print_head("Version", "CPU-seconds", "Peak MB", "Ranks", "Change points", "Nodes in the right group")
    sides = {"This": Path(__file__).parents[2]} | ({"Released": options.released} if options.released else {})
    times = []
    for name, root in sides.items():
        command = [sys.executable, "-P", __file__, "--measure", *sys.argv[1:]]
        environment = os.environ | {"PYTHONPATH": str(root.resolve())}
        seconds, peak, ranks, changes, placed = json.loads(subprocess.check_output(command, env=environment))
        print_row(name, f"{seconds:.1f}", f"{peak:.0f}", ranks, np.round(changes, 5).tolist(), f"{placed:.1%}")
        times.append(seconds)
    if options.released:
        print(f"\nThis version takes {times[0] / times[1]:.2f} of the released time.")
    return None


if __name__ == "__main__":
    main()
