"""The picture as one HTML file that works offline."""

from pathlib import Path
from typing import Any

from stream_lnet.errors import InputError
from stream_lnet.web.board import Board
from stream_lnet.web.page import render_page


def write_report(board: Board, path: Path) -> None:
    """Write all that the board holds now."""
    overview: dict[str, Any] = dict(board.overview(), finished=True)
    names = [network["name"] for network in overview["networks"]]
    # A list, not a mapping by name: in JavaScript a key such as "__proto__" is not just a key.
    views = [{"name": name, "history": board.history(name), "map": board.map(name)} for name in names]
    page = render_page(board.title, {"overview": overview, "views": views})
    try:
        path.write_text(page, encoding="utf-8", newline="\n")
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}") from error
