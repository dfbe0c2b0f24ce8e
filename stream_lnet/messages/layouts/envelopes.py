"""Envelopes: objects that carry a record, or an array of them, beside facts about the delivery."""

import binascii
from typing import Any

from stream_lnet.messages.layouts.base import LEFT_OUT, Contents, Query, Record
from stream_lnet.messages.layouts.lines import parse_line
from stream_lnet.messages.names import role_of
from stream_lnet.messages.values import WESTERN

_BODIES = """payload data detail event body Body message Message log result _source record value hits response
    jsonPayload protoPayload textPayload _raw""".split()  # noqa: SIM905
_BATCHES = """records data value values items results events hits logevents logrecords entries rows edges links flows
    logs messages docs tables""".split()  # noqa: SIM905
_ORIGIN_MARKS = ("detail-type", "sourcetype")  # beside these, "source" names the emitter: EventBridge and Splunk
_CREATIONS = ("c", "r")  # Debezium's inserts, and the rows of its first snapshot
_PAGE_KEYS = 4  # an object with an empty batch and no more keys than this is an empty page


def cloud_event(value: Record, query: Query) -> Contents | None:
    """Open a CloudEvent in structured mode. Its ``source`` is the emitter, and no node."""
    if "specversion" not in value:
        return None
    if type(encoded := value.get("data_base64")) is str:
        try:
            return Contents([binascii.a2b_base64(encoded).decode(errors=WESTERN)], "data_base64", ("source",))
        except ValueError:
            return None
    return Contents([value["data"]], "data", ("source",)) if value.get("data") else None


def debezium(value: Record, query: Query) -> Contents | None:
    """Open a change event. Only a new row is an event, unless ``--where`` chooses by ``op``."""
    if "op" not in value or "source" not in value or not ("after" in value or "before" in value):
        return None
    if value["op"] not in _CREATIONS and not any(path.rpartition(".")[2] == "op" for path in query.asked):
        return Contents([LEFT_OUT])
    key = "after" if value.get("after") else "before"
    private = [name for name in ("source", "before") if not any(path.startswith(f"{name}.") for path in query.asked)]
    return Contents([value.get(key) or LEFT_OUT], key, private)


def connect(value: Record, query: Query) -> Contents | None:
    """Open what Kafka Connect's JSON converter writes."""
    if value.keys() != {"schema", "payload"}:
        return None
    return Contents([value["payload"] or LEFT_OUT], "payload", ("schema",))


def result_table(value: Record, query: Query) -> Contents | None:
    """Open a query's result, with the names apart from the rows: pandas, Log Analytics, Splunk and ES|QL."""
    columns = value.get("columns", value.get("fields"))
    key = next((key for key in ("rows", "data", "values") if _is_array_of(value.get(key), list)), None)
    if key is None or type(columns) is not list:
        return None
    names = [str(column.get("name") if type(column) is dict else column) for column in columns]
    rows = (
        dict(zip(names, row, strict=True)) if type(row) is list and len(row) == len(names) else None
        for row in value[key]
    )
    return Contents(rows, private=value.keys())


def batch(value: Record, query: Query) -> Contents | None:
    """Open an object around an array of records, such as a page of an API or a batch of an event hub."""
    arrays = [key for key, inner in value.items() if _is_array_of(inner, dict)]
    usual = [key for key in arrays if key.lower() in _BATCHES]
    if not query.guessing:
        usual = [key for key in arrays if query.is_event(_beside(value, key))] or usual
    elif not usual and not any((role_of(key) or [""])[0] == "time" for key in value):
        usual = arrays  # with no time of its own, the object is no event
    if usual:
        key = max(usual, key=lambda key: len(value[key]))
        return Contents(value[key], private=(key, "count"))
    if len(value) <= _PAGE_KEYS and any(inner == [] and key.lower() in _BATCHES for key, inner in value.items()):
        return Contents([LEFT_OUT])
    return None


def body(value: Record, query: Query) -> Contents | None:
    """Open an object around one record, which may be JSON or a line of a known layout inside a string."""
    found = []
    for key in _BODIES:
        if type(inner := value.get(key)) is str:
            query.budget.spend(len(inner))
            inner = parse_line(inner)
        if inner and (type(inner) is dict or (_is_array_of(inner, dict) and type(value[key]) is str)):
            found.append((key, inner))
    if not found:
        return None
    key, inner = max(found, key=lambda each: (type(each[1]) is dict and query.is_event(each[1]), len(each[1])))
    return Contents([inner], key, ["count", *["source"] * any(mark in value for mark in _ORIGIN_MARKS)])


def _is_array_of(value: Any, kind: type) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is kind


def _beside(value: Record, key: str) -> Record:
    """Return an array's first record, with the outer fields that an event is likeliest to take."""
    return {name: value[name] for name in ("source", "time") if name in value} | value[key][0]
