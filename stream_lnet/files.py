"""Reading users' files, and writing them whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import IO

from stream_lnet.errors import InputError


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of ``path`` if the block ends well. Else an earlier file stays as it was.

    A pipe or a device cannot be replaced, and is written to as it is.
    """
    special = Path(path).exists() and not Path(path).is_file()
    final = Path(path) if special else Path(path).resolve()  # a symbolic link stays one
    partial = final if special else final.with_name(f".{final.name[:100]}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            if not special:
                file.flush()
                os.fsync(file.fileno())
        if not special:
            partial.replace(final)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if not special:
            with suppress(OSError):
                partial.unlink()


def replace_file(path: str | PathLike[str], data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def read_file(path: str | PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_secret(name: str, path: str | PathLike[str] | None) -> str | None:
    """Return the text of the file that the flag ``name`` gave, less the line end that editors add."""
    try:
        return None if path is None else Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:  # the path is not cited: it may be the secret, given by mistake
        raise InputError(f"{name} cannot be read: {getattr(error, 'strerror', 'it is not UTF-8 text')}") from None
