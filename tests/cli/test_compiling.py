import importlib
import pkgutil
import subprocess
import sys

import pytest
from numba.core.dispatcher import Dispatcher

import stream_lnet
from stream_lnet import compiled
from stream_lnet.cli.compiling import announcing, compile_kernels
from stream_lnet.errors import StreamLnetError


def kernels():
    """All compiled functions that Python can call."""
    for module in pkgutil.walk_packages(stream_lnet.__path__, "stream_lnet."):
        if module.name.split(".")[1] in ("messages", "model", "stream"):
            for value in vars(importlib.import_module(module.name)).values():
                if isinstance(value, Dispatcher) and not value.targetoptions.get("no_cpython_wrapper"):
                    yield value


def test_the_command_leaves_no_kernel_of_the_engine_or_the_readers_to_compile():
    script = (
        "from tests.cli.test_compiling import *\ncompile_kernels()\n"
        "print(*sorted({f'{k.py_func.__module__}.{k.py_func.__name__}' for k in kernels() if not k.signatures}))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True)
    assert "is ready" in done.stderr
    # A kernel that only others call is loaded with them.
    inner = {name for kernel in kernels() for name in kernel.py_func.__code__.co_names}
    assert [name for name in done.stdout.split() if name.rpartition(".")[2] not in inner] == []


def test_compiling_is_announced_once_and_running_compiled_code_is_not(capsys):
    def twice(value):
        return 2 * value

    twice.__module__ = "stream_lnet.compiled"
    twice = compiled.inlined(twice)
    with announcing():
        twice.compile("(int64,)")
        twice.compile("(float64,)")
    assert capsys.readouterr().err.count("Compiling") == 1
    with announcing():
        twice.compile("(int64,)")
    assert capsys.readouterr().err == ""


def test_the_command_refuses_where_its_work_would_be_lost(monkeypatch):
    monkeypatch.setattr(compiled, "_unkept", ["any"])
    with pytest.raises(StreamLnetError, match="NUMBA_CACHE_DIR"):
        compile_kernels()
