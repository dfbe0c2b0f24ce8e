"""The conditions of ``--where``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from stream_lnet.errors import InputError
from stream_lnet.messages.paths import Path, parse_path
from stream_lnet.messages.text import quoted


@dataclass(frozen=True)
class Condition:
    """A field has one of some values, or none of them. Values are compared as text; a missing one is empty."""

    field: str
    path: Path
    values: frozenset[str]
    negated: bool

    @classmethod
    def parse(cls, text: str) -> "Condition":
        r"""Read ``FIELD=VALUE`` or ``FIELD!=VALUE``. Commas part several values, and ``\,`` is a comma within one."""
        field, equals, values = text.partition("=")
        negated, field = field.endswith("!"), field.removesuffix("!").strip()
        if not equals or not field or field[-1] in "<>~" or re.search("[\ud800-\udfff]", text):
            raise InputError(f"--where is {quoted(text)}: write FIELD=VALUE, FIELD!=VALUE or FIELD=ONE,OTHER")
        listed = re.split(r"(?<!\\),", values.removeprefix("="))
        return cls(field, parse_path(field), frozenset(each.replace("\\,", ",").strip() for each in listed), negated)

    def __str__(self) -> str:
        values = ",".join(value.replace(",", "\\,") for value in sorted(self.values))
        return f"{self.field}{'!' * self.negated}={values}"

    def holds(self, texts: Iterable[str]) -> bool:
        """Whether a record passes, given all the values that it has for the field."""
        return self.values.isdisjoint(texts) == self.negated

    def mask(self, cells: pl.Series) -> pl.Series:
        """Return which cells of a table's column pass. There, ``12.0`` is also ``12``."""
        texts, values = cells.cast(pl.String).str.strip_chars().fill_null(""), list(self.values)
        return (texts.is_in(values) | texts.str.replace(r"^(-?\d+)\.0+$", "$1").is_in(values)) != self.negated
