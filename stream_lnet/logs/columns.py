"""Choosing the columns of source, target, time and count: by flag, else by name, else by content."""

from collections.abc import Callable
from difflib import get_close_matches
from itertools import pairwise

from stream_lnet.errors import InputError
from stream_lnet.logs.grid import Layout
from stream_lnet.logs.header import Table
from stream_lnet.logs.numbers import is_numeral
from stream_lnet.logs.options import LogOptions
from stream_lnet.messages.dates import is_clock, is_day, is_spelled_time
from stream_lnet.messages.names import plain, role_of
from stream_lnet.messages.text import quoted
from stream_lnet.messages.times import is_number, parse_time

_EPOCH_RANGE = (6e8, 2.5e9)  # seconds, 1989 to 2049: few ids and amounts stay within it
_LISTED = 20  # columns named in a message


def choose_columns(table: Table, options: LogOptions) -> Layout:
    """The layout of a table, or an error that names the flag to give."""
    taken: dict[str, int] = {}
    for role in ("source", "target", "time", "count"):
        asked = getattr(options, role)
        if asked is None or (role == "count" and asked.lower() == "none"):
            continue
        if role == "time" and "+" in asked and asked not in table.names:
            asked, clock = asked.split("+", 1)
            taken["clock"] = _find(table, role, clock)
        taken[role] = _find(table, role, asked)
    for role, column in taken.items():
        if other := next((other for other in taken if other != role and taken[other] == column), None):
            raise InputError(f"--{role} and --{other.replace('clock', 'time')} are both {label(table, column)}")
    if table.width < 3:
        raise InputError(
            f"a log needs columns for source, target and time; {_inventory(table)}. "
            "If the cells are split at the wrong places, give --delimiter"
        )
    if options.count is None:
        _take_named(table, "count", taken)
    _take_time(table, taken)
    for role in ("source", "target"):
        _take_named(table, role, taken)
    _take_ends(table, taken)
    numeric = options.time_format is None and options.decimal != "comma" and "clock" not in taken
    numeric = numeric and _mostly(table, taken["time"], is_number)
    return Layout(table.names, table.rows[0].line, table.width, **taken, numeric_time=numeric)


def label(table: Table, column: int) -> str:
    """A column as a message names it."""
    name = table.names[column] if column < len(table.names) else ""
    return quoted(name, 40) if name else f"column {column + 1}"


def _find(table: Table, role: str, asked: str) -> int:
    asked = asked.strip()
    for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold(), lambda a, b: plain(a) == plain(b) != ""):
        found = [column for column, name in enumerate(table.names) if same(name, asked)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {quoted(asked)}: give --{role} a position from 1")
        if found:
            return found[0]
    if asked.isdecimal() and 1 <= int(asked) <= table.width:
        return int(asked) - 1
    close = get_close_matches(asked, table.names, n=1)
    hint = f" Did you mean {quoted(close[0])}?" if close else " Positions count from 1." * (asked == "0")
    raise InputError(f"--{role}: there is no column {quoted(asked)}; {_inventory(table)}.{hint}")


def _named(table: Table, role: str, taken: dict[str, int]) -> list[tuple[float, int]]:
    """The free columns whose names suggest a role, the surest first."""
    found = {column: role_of(name) for column, name in enumerate(table.names) if column not in taken.values()}
    return sorted((match[1], column) for column, match in found.items() if match and match[0] == role)


def _take_best(table: Table, role: str, ranked: list[tuple[float, int]], taken: dict[str, int]) -> None:
    best = [column for rank, column in ranked if rank == ranked[0][0]]
    if len(best) > 1:
        rivals = " or ".join(label(table, column) for column in best)
        raise InputError(f"the {role} could be {rivals}: choose with --{role}, by name or by position from 1")
    if best:
        taken[role] = best[0]


def _take_named(table: Table, role: str, taken: dict[str, int]) -> None:
    if role not in taken:
        _take_best(table, role, _named(table, role, taken), taken)


def _take_time(table: Table, taken: dict[str, int]) -> None:
    free = [column for column in range(table.width) if column not in taken.values()]
    clocks = [column for column in free if _mostly(table, column, is_clock)]
    if "time" not in taken:
        named = _named(table, "time", taken)
        days = [column for column in free if _mostly(table, column, is_day)]
        if days:  # with a date beside it, a column "time" holds only the time of day
            named = [(rank, column) for rank, column in named if column not in clocks]
        _take_best(table, "time", named, taken)
    if "time" not in taken:
        taken["time"] = _time_by_content(table, free, clocks)
    if "clock" not in taken and clocks and _mostly(table, taken["time"], is_day):
        names = dict(enumerate(table.names))
        fitting = [c for c in clocks if role_of(names.get(c, "")) or (c == taken["time"] + 1 and not names.get(c))]
        if len(fitting) == 1 or (len(clocks) == 1 and clocks[0] == taken["time"] + 1):
            taken["clock"] = (fitting or clocks)[0]


def _time_by_content(table: Table, free: list[int], clocks: list[int]) -> int:
    free = [column for column in free if column >= len(table.names) or not role_of(table.names[column])]
    dates = [column for column in free if column not in clocks and _mostly(table, column, is_spelled_time)]
    numbers = [column for column in free if _mostly(table, column, is_numeral)]
    epochs = [column for column in numbers if _mostly(table, column, _is_epoch)]
    candidates = dates or epochs or clocks or numbers
    # Under a name that says nothing of time, plain numbers may as well be amounts.
    if len(candidates) == 1 and (candidates is not numbers or not _has_names(table)):
        return candidates[0]
    rising = [column for column in candidates if _rises(table.values(column))]
    hint = (
        f" Only {label(table, rising[0])} is in rising order: try --time {rising[0] + 1}." if len(rising) == 1 else ""
    )
    raise InputError(f"cannot tell which column is the time: name it with --time; {_inventory(table)}.{hint}")


def _take_ends(table: Table, taken: dict[str, int]) -> None:
    """Where just enough columns are left, they are source and target, in this order."""
    missing = [role for role in ("source", "target") if role not in taken]
    given = [role for role in ("source", "target") if taken.get(role, table.width) < len(table.names)]
    free = [column for column in range(table.width) if column not in taken.values() and table.values(column)]
    if table.names:  # a column without a name, under a header, is an index
        free = [column for column in free if column < len(table.names) and table.names[column]]
    # Beside a column named "target", one named "comment" is no more the source than any other.
    lopsided = len(missing) == 1 and any(role_of(table.names[taken[role]]) for role in given if _has_names(table))
    if missing and (len(free) != len(missing) or lopsided):
        flags = " and ".join(f"--{role}" for role in missing)
        raise InputError(
            f"cannot tell which column is the {' and which the '.join(missing)}: give {flags}; {_inventory(table)}"
        )
    taken.update(zip(missing, free, strict=False))


def _has_names(table: Table) -> bool:
    """Columns that are merely numbered, as pandas writes them, have none."""
    return not all(name.isdecimal() for name in table.names)


def _mostly(table: Table, column: int, holds: Callable[[str], bool]) -> bool:
    values = table.values(column)[:60]
    return sum(map(holds, values)) > 0.7 * len(values)


def _is_epoch(cell: str) -> bool:
    number = cell.replace(",", ".")
    return is_number(number) and abs(float(number)) < 1e19 and _EPOCH_RANGE[0] < parse_time(number) < _EPOCH_RANGE[1]


def _rises(values: list[str]) -> bool:
    return all(earlier <= later for earlier, later in pairwise(map(float, filter(is_number, values))))


def _inventory(table: Table) -> str:
    more = ", ..." * (table.width > _LISTED)
    if table.names:
        return "the columns are " + ", ".join(label(table, column) for column in range(table.width)[:_LISTED]) + more
    cells = ", ".join(f"{column + 1}: {quoted(cell, 30)}" for column, cell in enumerate(table.rows[0].cells[:_LISTED]))
    return f"there is no header, and line {table.rows[0].line} has {cells}{more}"
