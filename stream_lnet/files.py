"""Reading and replacing the files in which users keep saved state."""

import os
from contextlib import suppress
from os import PathLike
from pathlib import Path

from stream_lnet.errors import InputError


def replace_file(path: str | PathLike[str], data: bytes) -> None:
    """Write in one step, so that a failure leaves an earlier file whole."""
    partial = Path(f"{os.fspath(path)}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read_file(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
