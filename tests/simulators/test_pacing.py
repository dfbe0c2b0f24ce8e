import time

import numpy as np

from simulators.pacing import paced


def pace(batches, speed):
    return paced(batches, speed, times=lambda batch: batch, cut=lambda batch, rows: batch[rows])


def test_no_event_comes_before_it_is_due():
    started = time.monotonic()
    for piece in pace([np.arange(1000.0, 1020), np.arange(1020.0, 1040)], speed=100):
        assert time.monotonic() - started >= (piece[-1] - 1000) / 100


def test_the_first_event_does_not_wait_for_the_rest_of_its_batch():
    assert next(pace([np.array([0.0, 1e6])], speed=1)).tolist() == [0.0]


def test_pacing_keeps_every_event_and_the_order_even_of_disordered_ones():
    batches = [np.array([5.0, 3.0, 20.0, 4.0]), np.array([]), np.array([1.0, 30.0])]
    assert np.concatenate(list(pace(batches, speed=200))).tolist() == [5, 3, 20, 4, 1, 30]


def test_without_a_speed_batches_pass_whole():
    batch = np.array([0.0, 1e9])
    assert next(pace([batch], speed=None)) is batch
