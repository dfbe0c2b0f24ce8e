"""The share that `score_one` gives a pair."""

import numpy as np
import pytest

from stream_lnet import NetworkMonitor
from tests.rates import CLINIC, MONDAY, drawn, scaled


def monitor_after(rates, bins=30, **settings):
    events, monitor = drawn(lambda index: rates, bins), NetworkMonitor("1m", **settings)
    monitor.learn_many({name: getattr(events, name) for name in ("source", "target", "time", "count")})
    return monitor


def share(monitor, source, target):
    return np.exp(-monitor.score_one({"source": source, "target": target}))


@pytest.mark.parametrize("kind", [{}, {"undirected": True}, {"bipartite": True}], ids=str)
def test_a_pair_with_nine_tenths_of_the_events_is_given_that(kind):
    monitor = monitor_after(scaled(100 / sum(CLINIC.values())) | {("big", "store"): 900}, **kind)
    assert share(monitor, "big", "store") == pytest.approx(0.9, abs=0.03)


def test_the_shares_of_all_pairs_add_up_to_about_one():
    monitor, nodes = monitor_after(CLINIC), {node for pair in CLINIC for node in pair}
    assert sum(share(monitor, source, target) for source in nodes for target in nodes) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("how", ["learn_one", "learn_many"])
def test_events_count_before_their_bin_has_closed(how):
    monitor, event = monitor_after(CLINIC), {"source": "x", "target": "y", "time": MONDAY + 29.6 * 60, "count": 500}
    before = share(monitor, "x", "y")
    getattr(monitor, how)(event if how == "learn_one" else {name: [value] for name, value in event.items()})
    assert before < 1e-4 < 0.01 < share(monitor, "x", "y")
