import numpy as np
import pytest

from simulators.patterns import Communities, RateTable

CALM = Communities.random(60, 4, affinity=0.8)


def draw(pattern, size=100_000):
    return pattern.draw(np.random.default_rng(0), size, np.ones(pattern.size))


def test_the_share_of_events_within_groups_follows_the_affinity():
    source, target = draw(Communities.random(2000, 4, affinity=0.6))
    assert np.mean(source % 4 == target % 4) == pytest.approx(0.6 + 0.4 / 4, abs=0.01)


def test_no_node_talks_to_itself():
    source, target = draw(Communities.random(4, 2, affinity=1.0), 5000)
    assert len(source) == 5000
    assert not (source == target).any()


def test_regrouping_leaves_the_degrees_as_they_were():
    before, after = (np.bincount(np.concatenate(draw(pattern))) for pattern in (CALM, CALM.regroup()))
    assert after == pytest.approx(before, rel=0.15)
    assert len(CALM.regroup().changed_from(CALM)) > 30


def test_a_chain_runs_one_way_and_its_reverse_the_other():
    loyal = Communities.random(60, 4, affinity=1.0)
    for step in (1, -1):
        source, target = draw(loyal.chain(step), 1000)
        assert ((source + step) % 4 == target % 4).all()


def test_the_members_of_a_ring_send_their_share_to_each_other():
    members = [1, 2, 3, 4, 5, 6, 7, 8]
    source, target = draw(Communities.random(400, 4, skew=0).with_ring(members, 0.5), 200_000)
    assert np.isin(target[np.isin(source, members)], members).mean() == pytest.approx(0.48, abs=0.03)


def test_a_group_whose_partners_have_all_left_talks_to_anyone():
    deserted = Communities.random(8, 2, affinity=1.0).chain().move([1, 3, 5, 7], to=0)
    assert set(draw(deserted, 1000)[1]) == set(range(8))


@pytest.mark.parametrize("change", [lambda p: p.move([5, 9]), lambda p: p.with_ring([9, 5])])
def test_the_changed_nodes_are_exactly_those_that_were_moved(change):
    assert change(CALM).changed_from(CALM).tolist() == [5, 9]


def test_a_rate_table_draws_pairs_in_proportion_to_their_rates():
    source, target = draw(RateTable(np.array([[1.0, 0.0, 3.0], [0.0, 4.0, 2.0]])))
    shares = np.bincount(3 * source + target - 2) / len(source)
    assert shares == pytest.approx([0.1, 0, 0.3, 0, 0.4, 0.2], abs=0.01)


def test_too_few_nodes_for_the_groups_are_refused():
    with pytest.raises(ValueError, match="4 groups need at least 8 nodes, got 7"):
        Communities.random(7, 4)
