from concurrent.futures import ThreadPoolExecutor

import numpy as np  # noqa: F401 (loads BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from stream_lnet.compiled import serial_blas


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if "numpy" in library["filepath"]}


def test_blas_is_serial_in_a_fit_on_any_thread_and_as_it_was_after_the_last():
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        before, first, second = blas_threads(), serial_blas(), serial_blas()
        other.submit(first.__enter__).result()
        assert blas_threads() == {1}
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before
