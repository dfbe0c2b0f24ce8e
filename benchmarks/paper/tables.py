"""The paper's Tables 2 and 3: the mean squared error of the log rates in its simulations.

    python -m benchmarks.paper.tables

Equal bins are compared with the truth at the start of each bin, as in the paper's Theorem 2, and merged intervals
at the middle of each true regime.
"""

import argparse
from itertools import product

import numpy as np

import stream_lnet
from benchmarks.paper.design import RANK, SPANS, Design
from benchmarks.paper.methods import Steps, spectral, strong_bins
from benchmarks.report import mean_and_spread, print_head, print_row
from stream_lnet.model.paper import initial_estimate, merged_estimate, partition, scenario_of
from stream_lnet.offline.inputs import read_events

RANKS = (RANK,) * 3
LARGE_SPAN = 1000  # past this a replication has over 30 million events
HOOI_ITERATIONS = 50


def replicate(seed, nodes, regimes, span):
    """A design and its events."""
    rng = np.random.default_rng([nodes, regimes, round(span), seed])
    design = Design.draw(rng, nodes, regimes, span)
    return design, design.events(rng)


def timeline_of(design, events):
    return read_events(*events, None, kind="bipartite", span=design.bounds[[0, -1]], held_out=None)[1]


def error_of_bins(design, steps):
    return np.mean((steps.log_rates - design.log_rates_at(steps.edges[:-1])) ** 2)


def error_of_regimes(design, steps):
    return np.mean((steps.at(design.middles) - design.log_rates) ** 2)


def merge_and_refit(timeline, initial):
    starts = partition(initial.factors.temporal_factors, scenario_of(timeline, 1.0).penalty)
    return Steps.of(merged_estimate(timeline, initial, starts))


def paper_figures(design, events):
    timeline = timeline_of(design, events)
    scenario = scenario_of(timeline, 1.0)
    optimal, bins = initial_estimate(timeline, scenario.bins, RANKS, 1.0), strong_bins(scenario)
    strong = optimal if bins == scenario.bins else initial_estimate(timeline, bins, RANKS, 1.0)
    merged = merge_and_refit(timeline, optimal)
    return {
        "K of AM": len(merged.log_rates),
        "AM": error_of_regimes(design, merged),
        "ES(L_opt)": error_of_bins(design, Steps.of(optimal)),
        "ES(L_str)": error_of_bins(design, Steps.of(strong)),
        "HOOI": error_of_bins(design, spectral(timeline, bins, RANKS, HOOI_ITERATIONS)),
        "HOSVD": error_of_bins(design, spectral(timeline, bins, RANKS, 0)),
    }


def default_figures(design, events):
    span = tuple(design.bounds[[0, -1]])
    result = stream_lnet.fit(*events, span=span, ranks=RANKS, bipartite=True, node_effects=False, baseline_rate=1.0)
    regime, source, target = np.indices(design.log_rates.shape)
    error = np.mean((np.log(result.rate(source, target, design.middles[regime])) - design.log_rates) ** 2)
    return {"K of default": len(result.intervals), "Default": error, "Cramer-Rao": design.cramer_rao()}


def main():
    methods = {"paper": paper_figures, "default": default_figures}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--large-replications", type=int, default=10, help="in the two largest cells")
    parser.add_argument("--nodes", type=int, nargs="+", default=[50, 100])
    parser.add_argument("--methods", nargs="+", choices=methods, default=list(methods))
    options = parser.parse_args()
    for row, (regimes, nodes, name) in enumerate(product((3, 5), options.nodes, SPANS)):
        span, runs = SPANS[name](nodes), []
        for seed in range(options.large_replications if span > LARGE_SPAN else options.replications):
            drawn = replicate(seed, nodes, regimes, span)
            runs.append({key: value for method in options.methods for key, value in methods[method](*drawn).items()})
        if not row:
            print_head("K", "n", "T", "Runs", *runs[0])
        cells = (mean_and_spread([run[key] for run in runs], 3 if key.startswith("K") else 2) for key in runs[0])
        print_row(regimes, nodes, name, len(runs), *cells)


if __name__ == "__main__":
    main()
