"""An engine that goes on with another source of its stream."""

import numpy as np

from tests.streams import alerts_in, batch, engine_for, replay

START, HOUR = 1_699_833_600.0, 3600.0  # a Monday


def hours(first, last):
    """Twelve nodes, and a job that runs at two each night."""
    rng = np.random.default_rng(first)
    time = np.sort(rng.uniform(first, last, 200 * (last - first)))
    job = np.concatenate([hour + rng.random(300) for hour in range(first, last) if hour % 24 == 2])
    source, target = (np.r_[rng.integers(12, size=len(time)), np.full(len(job), node)] for node in (0, 1))
    return batch(source, target, START + HOUR * np.r_[time, job]).sorted()


def test_the_days_between_two_sources_are_unseen_and_the_routine_outlasts_them():
    engine = engine_for(bin_width=HOUR)
    replay(engine, [hours(0, 15 * 24)])
    updates, rejections = replay(engine.handed_over("shop"), [hours(18 * 24 + 12, 20 * 24)])
    assert (alerts_in(updates), rejections) == ([], [])
    assert {(update.network, update.events > 0) for update in updates} == {("shop", True)}
