import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stream_lnet.compiled import in_parallel, serial_blas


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


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_tasks_that_share_out_tasks_of_their_own_come_back_in_order(threads, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
    table = in_parallel(lambda row: in_parallel(lambda column: (row, column), range(7)), range(9))
    assert table == [[(row, column) for column in range(7)] for row in range(9)]


def test_an_error_on_a_helping_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise ValueError("from the helper")

    with pytest.raises(ValueError, match="from the helper"):
        in_parallel(work, [0, 1])


def test_cached_code_is_renewed_when_a_module_that_it_inlines_changes(tmp_path):
    (package := tmp_path / "product").mkdir()
    (package / "kernel.py").write_text(
        "from product import part\nfrom stream_lnet.compiled import compiled\n"
        "@compiled\ndef answer():\n    return part.VALUE\nprint(answer(), len(answer.stats.cache_hits))"
    )
    outputs = []
    for value in (1, 1, 22):
        (package / "part.py").write_text(f"VALUE = {value}")
        command = [sys.executable, "-c", "import product.kernel"]
        outputs.append(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout.split())
    assert outputs == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


def test_a_call_that_found_the_helpers_busy_keeps_nothing_alive(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    both_busy = threading.Barrier(2, timeout=30)

    def outer(_):
        both_busy.wait()
        given = np.ones(3)
        arrays = [given, *in_parallel(given.__mul__, [2, 3])]
        references = list(map(weakref.ref, arrays))
        del given, arrays
        alive = [reference() is not None for reference in references]
        both_busy.wait()
        return alive

    assert in_parallel(outer, [0, 1]) == [[False] * 3] * 2
