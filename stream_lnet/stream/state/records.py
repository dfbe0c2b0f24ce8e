"""Typed records: dataclasses to and from the plain form that `snapshot` stores."""

from dataclasses import field, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, TypeAlias, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel

# A nested dict with text keys, of JSON values, lists and numeric NumPy arrays. Tuples come back as lists.
State: TypeAlias = dict[str, Any]
Record = TypeVar("Record")

LATER = {"later": True}  # marks a field that earlier versions of its part lack, and get by default
_COLUMNS = "__columns__"


def unstored(default_factory: Any) -> Any:
    """Declare a field that `dump` leaves out: a cache, or something that is stored as a part of its own."""
    return field(default_factory=default_factory, init=False, repr=False, compare=False)


def dump(value: Any) -> Any:
    """Return the plain form of a record. Arrays are not copied."""
    if is_dataclass(value) and not isinstance(value, type):
        return {name: dump(getattr(value, name)) for name in _stored_fields(type(value))}
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, list | tuple):
        return [dump(each) for each in value]
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {_COLUMNS: {name: np.ascontiguousarray(value[name]) for name in value.dtype.names}}
    return value


def load(kind: type[Record], state: State) -> Record:
    """Rebuild a record from `dump`. It then continues bit for bit as the original would."""
    record: Record = _load(kind, state)
    return record


def _load(hint: Any, stored: Any) -> Any:
    if stored is None:
        return None
    if get_origin(hint) is UnionType:
        return _load(get_args(hint)[0], stored)
    if get_origin(hint) is list:
        return [_load(get_args(hint)[0], each) for each in stored]
    if isinstance(stored, dict) and _COLUMNS in stored:
        columns = stored[_COLUMNS]
        layout = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
        rows = np.zeros(len(next(iter(columns.values()))), np.dtype(layout, align=True))
        for name, column in columns.items():
            rows[name] = column
        return rows
    if isinstance(hint, type) and is_dataclass(hint):
        known = _stored_fields(hint).keys() - (_later_fields(hint) - stored.keys())
        return hint(**{name: _load(each, stored[name]) for name, each in _stored_fields(hint).items() if name in known})
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return hint.model_validate(stored)
    return stored


@cache
def _stored_fields(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {each.name: hints[each.name] for each in fields(kind) if each.init}


def _later_fields(kind: Any) -> set[str]:
    return {each.name for each in fields(kind) if each.metadata.get("later")}
