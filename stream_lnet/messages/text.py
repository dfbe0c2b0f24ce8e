"""Users' text, made safe to show."""

import re
from collections.abc import Mapping

# Control characters, line separators, the marks that reorder text, and surrogates, which cannot be encoded.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    r"""Spell out the characters that a terminal would obey, and keep the text on one line.

    >>> print(printable("a\x1b[2J\nb"))
    a\x1b[2J\nb
    """
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def quoted(value: object, limit: int = 60) -> str:
    """A value as an error message cites it: printable, in quotes, and cut to ``limit`` characters."""
    text = str(value)
    return f"'{printable(text[:limit])}{'...' * (len(text) > limit)}'"


def counted(number: float, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{number:,.0f} {noun}{'s' * (round(number) != 1)}"


def shares(counts: Mapping[str, int], total: int) -> str:
    """Return the share of each reason, the commonest first.

    >>> shares({"late": 1, "bad_id": 30}, 200)
    '15% bad_id, 0.5% late'
    """
    percent = {reason: float(f"{100 * number / total:.3g}") for reason, number in counts.items()}
    return ", ".join(f"{percent[reason]:g}% {reason}" for reason in sorted(counts, key=lambda each: -counts[each]))
