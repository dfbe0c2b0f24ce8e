"""The paper's loop: the fit gives W, merging W places the change, and the cuts go back to the fit."""

import numpy as np
import pytest

from benchmarks.detection.parts import taken_out
from tests.streams import CALM, alerts_in, engine_for, events_of, raised, replay, story

SECOND = CALM.regroup()


def test_w_alone_raises_a_regrouping_after_one_bin():
    with taken_out("the cross-fitted scores"), taken_out("nodes and pairs"):
        (alert,) = raised(story((35, SECOND), bins=40))
    assert (alert.change_time, alert.detected_time, alert.scope, alert.pattern) == (35, 36, "network", "regrouped")


@pytest.mark.parametrize("part", ["the fit", "W"])
def test_without_a_part_of_the_loop_the_same_change_is_a_bin_later(part):
    with taken_out(part), taken_out("nodes and pairs"):
        (alert,) = raised(story((35, SECOND), bins=40))
    assert alert.detected_time >= 37


def test_merging_places_a_change_that_took_longer_to_show_than_any_run_that_is_tested():
    stream = story((50, CALM.move([3, 14])), bins=75, events=250, seed=1)
    (alert,) = raised(stream)
    assert (alert.change_time, alert.detected_time > 52) == (50, True)
    with taken_out("merging"):
        assert [alert.change_time for alert in raised(stream)] != [50]


def test_the_cut_goes_back_to_the_fit_which_soon_has_the_new_pattern():
    stream, engine = story((35, SECOND), bins=39), engine_for()
    updates, _ = replay(engine, [events_of(stream)])
    assert [(each.start, each.regime) for each in updates[-1].intervals] == [(0, 0), (35, 1)]
    assert len(alerts_in(updates)) == 1
    slots = engine.parts.window.nodes.find([str(node) for node in range(60)], 0)
    source, target = np.nonzero(~np.eye(60, dtype=bool))
    lift = np.log(engine.parts.tracker.lift(slots[source], slots[target]))
    old, new = (lift[pattern.group[source] == pattern.group[target]].mean() for pattern in (CALM, SECOND))
    assert new > old + 1
