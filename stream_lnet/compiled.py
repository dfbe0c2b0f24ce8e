"""How numerical code runs: compiled once, cached where possible, and on threads that do not change its result."""

import gc
import hashlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, Self, TypeVar

import numba
from numba.core import event
from threadpoolctl import OpenBLASController, ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

_unkept: list[str] = []  # functions that every process has to compile anew


class _Uncollected(event.Listener):
    """Pauses the garbage collector while one of our functions compiles, where it would take a seventh of the time."""

    _paused_for: Any = None  # numba compiles under one lock

    def on_start(self, started: Any) -> None:
        if gc.isenabled() and is_ours(started.data["dispatcher"]):
            self._paused_for = started.data
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _Uncollected())


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first call, free of the GIL, and cache the machine code if any cache folder can be written."""
    # numba names its cache after the function, and renews it only when the function's own file changes.
    function.__qualname__ += _imports_digest(function.__module__)
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # numba's answer when neither the package nor the user's cache folder is writable
        _unkept.append(function.__name__)
        return numba.njit(function, **options)


def is_kept() -> bool:
    """Return whether compiled code outlasts this process."""
    return not _unkept


def is_ours(dispatcher: Any) -> bool:
    return bool(str(dispatcher.py_func.__module__).startswith(f"{__package__}."))


@cache
def _imports_digest(module: str) -> str:
    """A digest of what compiled code takes in from other files: numbers, and modules of the same package."""
    digest = hashlib.sha256()
    for value in list(vars(sys.modules[module]).values()):
        if isinstance(value, int | float):
            digest.update(b"%a," % value)
        elif isinstance(value, ModuleType) and value.__name__.split(".")[0] == module.split(".")[0]:
            digest.update(Path(str(value.__file__)).read_bytes())
    return "_" + digest.hexdigest()[:8]


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Like `compiled`, for plain loops that write into their arguments and make no array.

    These compile several times as fast: numba builds each array expression or assignment to a slice from source.
    """
    return compiled(function, _nrt=False, **options)


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, with leave to add up in vector lanes. The order is fixed at compilation, so runs agree."""
    return kernel(function, fastmath={"reassoc", "nsz"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small part of compiled functions. It cannot make arrays, and so need not count references to them."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(function, error_model="numpy", forceinline=True, **options)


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
        self._libraries: list[Any] | None = None
        self._held: list[tuple[Any, int]] = []  # those that had more threads, and how many

    def __call__(self) -> Self:
        return self

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                if self._libraries is None:
                    self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._held = [(each, threads) for each in self._libraries if (threads := each.num_threads) != 1]
                self._set([(each, 1) for each, _ in self._held])
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._held)

    def _set(self, threads: list[tuple[Any, int]]) -> None:
        if threads:
            # A recent threadpoolctl heeds only the first thread that set a limit, until it is told to forget that.
            forget = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
            forget(force=True)
            for library, count in threads:
                library.set_num_threads(count)
            forget(force=True)


serial_blas = _SerialBlas()
