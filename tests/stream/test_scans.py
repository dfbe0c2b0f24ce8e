"""A scan leaves thousands of idle nodes and series behind. Leaving them out of the work changes no result."""

import numpy as np
import pytest

from stream_lnet.stream.fit.damping import WeightedBin
from stream_lnet.stream.forecast import calendar
from stream_lnet.stream.scores.group import views
from stream_lnet.stream.scores.group.contrast import contrast
from tests.rates import CLINIC, HOUR, drawn
from tests.streams import engine_for, replay


def with_scans(hour):
    return CLINIC | {("scanner", f"host{hour}-{host}"): 1 for host in range(300 * (hour % 17 == 3))}


def test_series_that_no_turn_holds_get_the_same_calendar(monkeypatch):
    def learned(few):
        monkeypatch.setattr(calendar, "FEW_SERIES", few)
        replay(engine := engine_for(bin_width=HOUR), [drawn(with_scans, 24 * 9, HOUR)])
        return engine.to_bytes()

    assert learned(0) == learned(10**9)


@pytest.mark.parametrize("bins", [1, 3])
def test_a_contrast_is_the_same_without_the_idle_rows(bins, monkeypatch):
    rng, slots = np.random.default_rng(0), 2000

    def draw(index, nodes):
        source, target = np.divmod(np.unique(rng.choice(nodes, 200) * slots + rng.choice(nodes, 200)), slots)
        weight = np.ones(len(source), np.float32)
        return WeightedBin(index, index % 2, source.astype(np.int32), target.astype(np.int32), weight, weight)

    nodes = rng.permutation(slots)[:90]
    old, new = [draw(index, nodes) for index in range(8)], [draw(index, nodes[:40]) for index in range(bins)]
    for view in views.all_views(rng.integers(4, size=slots, dtype=np.int32), "directed"):
        assert view.narrowed(new)[0].shape[1] <= 41
        narrow = contrast(view, new, old, 1.0)
        with monkeypatch.context() as patch:
            patch.setattr(views, "FEW_ROWS", 10**9)
            for name, value in vars(contrast(view, new, old, 1.0)).items():
                assert getattr(narrow, name) == pytest.approx(value, rel=1e-3, abs=1e-3)


def test_refits_lie_further_apart_while_a_scan_is_in_the_window():
    def refits(hosts):
        scan = {("scanner", f"host{host}"): 1 for host in range(hosts)}
        updates, _ = replay(
            engine_for(bin_width=HOUR), [drawn(lambda hour: CLINIC | scan if not hour else CLINIC, 50, HOUR)]
        )
        return updates[-1].fit

    assert refits(2000) <= 7 < refits(0)
