"""How numerical code runs: compiled once, cached where possible, and on threads that do not change its result."""

import hashlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
from threadpoolctl import OpenBLASController, ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first call, free of the GIL, and cache the machine code if any cache folder can be written."""
    # numba names its cache after the function, and renews it only when the function's own file changes.
    function.__qualname__ += _imports_digest(function.__module__)
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True, **options)
    except RuntimeError:  # numba's answer when neither the package nor the user's cache folder is writable
        return numba.njit(function, nogil=True, error_model="numpy", **options)


@cache
def _imports_digest(module: str) -> str:
    """A digest of what compiled code takes in from other files: whole numbers, and modules of the same package."""
    digest = hashlib.sha256()
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, int):
            digest.update(b"%d," % value)
        elif isinstance(value, ModuleType) and value.__name__.split(".")[0] == module.split(".")[0]:
            digest.update(Path(str(value.__file__)).read_bytes())
    return "_" + digest.hexdigest()[:8]


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `compiled`, with leave to add up in vector lanes. The order is fixed at compilation, so runs agree."""
    return compiled(function, fastmath={"reassoc", "nsz"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small part of compiled functions. It cannot make arrays, and so need not count references to them."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(function, error_model="numpy", **options)


def in_parallel(work: Callable[[Task], Result], tasks: Sequence[Task], worthwhile: bool = True) -> list[Result]:
    """Run the tasks on up to ``NUMBA_NUM_THREADS`` threads and return their results in order.

    The caller is one of the threads, and waits for no helper that has not begun. So a task may call this again.
    """
    threads = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    if threads <= 1 or not worthwhile:
        return [work(task) for task in tasks]
    # Both end up empty: a helper that never began stays in the pool's queue, and must keep no array alive.
    waiting, results = deque(enumerate(partial(work, task) for task in tasks)), {}

    def take_tasks() -> None:
        while True:
            try:
                place, job = waiting.popleft()
            except IndexError:
                return
            results[place] = job()

    helpers = [_pool(os.getpid(), threads - 1).submit(take_tasks) for _ in range(min(len(tasks), threads) - 1)]
    try:
        take_tasks()
    finally:
        waiting.clear()
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return [results.pop(place) for place in range(len(tasks))]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="stream-lnet-fit")


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs: its products are small, and threads would alter their rounding."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: ThreadpoolController | None = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController().select(user_api="blas")
                with self._in_control():
                    self._limit = self._controller.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    with self._in_control():
                        self._limit.restore_original_limits()

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        """A recent threadpoolctl heeds only the first thread that set a limit, until it is told to forget that."""
        forget = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
        forget(force=True)
        yield
        forget(force=True)


serial_blas = _SerialBlas()
