"""A million nodes beside 100,000, with ten times the events, and those 100,000 beside the released code.

    python -m benchmarks.speed.million [--bins 72] [--released CHECKOUT]

It takes about 35 minutes, and needs 12 GB. Under 72 bins the window is not full when the change comes.
"""

from benchmarks.speed.released import HERE, checkout, parser_for
from benchmarks.speed.scale import SIZES, print_table

AFTER = 6  # bins from the change on: enough to raise it, look again, and refit


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--bins", type=int, default=72)
    options, (nodes, events) = parser.parse_args(), SIZES[-1]
    with checkout(options.released) as released:
        runs = ("", HERE, nodes, events), ("", HERE, 10 * nodes, 10 * events), (", released", released, nodes, events)
        small, large, then = print_table(runs, options.bins - AFTER, options.bins)
    print(f"\nTen times the size takes {large['mean'] / small['mean']:.1f} times the time (target: 13), ", end="")
    print(f"in {large['megabytes'] / 1024:.1f} GB (target: 12).")
    print(f"At {nodes:,} nodes a bin takes {small['mean'] / then['mean']:.2f} of the released time (target: 0.5).")
