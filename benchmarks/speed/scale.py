"""CPU time and memory against the size of the network, each size in a fresh process and on one thread.

    python -m benchmarks.speed.scale [--nodes 30 1000] [--released CHECKOUT]

A run fills the window, and then a hundredth of the nodes change their group, and a busy node falls silent. Its time
covers binning, the refits, detection and encoding the embeddings. The largest size also runs on the released code.
"""

from benchmarks.report import print_head, print_row
from benchmarks.speed.released import HERE, checkout, measured, parser_for

# Nodes and events a bin. The last two have 1 and 10 million events in the window.
SIZES = ((30, 300), (100, 1000), (1000, 10_000), (1000, 100_000), (10_000, 15_625), (100_000, 156_250))


def print_table(runs, *length):
    """Take (label, checkout, nodes, events a bin), and return the results."""
    print_head("Nodes", "Events a bin", "Calm bin, s", "Mean s", "Slowest", "Peak MB", "Republished", "Raised")
    results = []
    for label, code, nodes, events in runs:
        results.append(run := measured(code, "network", nodes, events, *length))
        seconds = (f"{run[name]:.3g}" for name in ("calm", "mean", "slowest"))
        rest = f"{run['megabytes']:.0f}", f"{run['republished']:.1%}", run["found"]
        print_row(f"{nodes:,}{label}", f"{events:,}", *seconds, *rest)
    return results


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", choices=sorted({nodes for nodes, _ in SIZES}))
    options = parser.parse_args()
    sizes = [size for size in SIZES if not options.nodes or size[0] in options.nodes]
    with checkout(options.released) as released:
        *_, now, then = print_table([*(("", HERE, *size) for size in sizes), (", released", released, *sizes[-1])])
    print(f"\nAt {sizes[-1][0]:,} nodes a bin takes {now['mean'] / then['mean']:.2f} of the released time.")


if __name__ == "__main__":
    main()
