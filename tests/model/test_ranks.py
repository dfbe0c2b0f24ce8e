import numpy as np
import pytest

from stream_lnet.model import ranks
from stream_lnet.model.counts import Counts, Pairs


@pytest.mark.parametrize(
    ("scores", "chosen"),
    [
        ({6: 100, 8: 50, 12: 200, 16: 150, 24: 300}, 24),
        ({6: 100, 8: 50, 12: 60, 16: 900}, 6),
        ({3: 100, 4: 100, 6: 100, 8: 100, 12: 100}, 3),
    ],
)
def test_the_climb_of_ranks_passes_one_poor_trial_but_not_two(monkeypatch, scores, chosen):
    source, target = np.random.default_rng(0).integers(30, size=(2, 500))
    counts = Counts.from_events(Pairs(30, 30), source, target, np.zeros(500, int), np.ones(1))
    monkeypatch.setattr(ranks._Search, "_score", lambda self, tried, shrinkage: scores.get(tried[0], 0))
    found, _ = ranks.choose(counts, ranks.Model(node_effects=True, baseline_rate=1.0), None)
    assert found == (chosen, chosen, 1)
