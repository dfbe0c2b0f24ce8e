"""What the benchmarks share: Markdown tables, figures, timing and memory."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

FIGURES = Path("out")


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def mean_and_spread(values, digits=2):
    """The mean, and in brackets the standard deviation over the replications."""
    mean, spread = (
        np.format_float_positional(value, precision=precision, fractional=False, trim="-")
        for value, precision in ((np.mean(values), digits), (np.std(values), 1))
    )
    return f"{mean} ({spread})"


def new_figure(panels):
    from matplotlib.figure import Figure

    figure = Figure((4.2 * panels + 1, 3.6), layout="constrained")
    return figure, figure.subplots(1, panels)


def save_figure(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=110)
    print(f"\nThe figure is {FIGURES / name}.")


def timed(job):
    """The result of a job, and its seconds."""
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def best_times(jobs, repeats):
    """The least seconds of each job. They take turns, so that all meet the same machine."""
    return np.min([[timed(job)[1] for job in jobs] for _ in range(repeats)], axis=0)


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    """Of this process, on Linux. Not from getrusage: a child's figure there starts at the size of its parent."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024
