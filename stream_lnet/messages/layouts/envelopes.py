"""Envelopes: objects that carry a record, or an array of them, beside facts about the delivery."""

import binascii
from typing import Any

from stream_lnet.messages.layouts.base import LEFT_OUT, Contents, Query, Record
from stream_lnet.messages.layouts.lines import parse_line
from stream_lnet.messages.names import role_of
from stream_lnet.messages.values import WESTERN, parse_json

_BODIES = """payload data detail event body Body message Message log result _source record value hits response
    jsonPayload protoPayload textPayload _raw""".split()  # noqa: SIM905
_BATCHES = """records data value values items results events hits logevents logrecords entries rows edges links flows
    logs messages docs tables""".split()  # noqa: SIM905
_ORIGIN_MARKS = ("detail-type", "sourcetype")  # beside these, "source" names the emitter: EventBridge and Splunk
_CREATIONS = ("c", "r", "I", "insert", "bootstrap-insert", "INSERT")  # inserts, and the rows of a first snapshot
_FEED_TIMES = ("ts", "es", "ts_ms", "ts_us", "ts_ns", "op_ts", "current_ts")
_FLOW = "time source target source_port target_port protocol direction"
_FLOW_TUPLES = {  # by category: where they are, and their first values
    "NetworkSecurityGroupFlowEvent": ("properties.flows.flows.flowTuples", f"{_FLOW} decision state"),
    "FlowLogFlowEvent": ("flowRecords.flows.flowGroups.flowTuples", f"{_FLOW} state"),
}
_PAGE_KEYS = 4  # an object with an empty batch and no more keys than this is an empty page


def cloud_event(value: Record, query: Query) -> Contents | None:
    """Open a CloudEvent in structured mode. Its ``source`` is the emitter, and no node."""
    if "specversion" not in value:
        return None
    if text := _from_base64(value.get("data_base64")):
        return Contents([text], "data_base64", ("source",))
    return Contents([value["data"]], "data", ("source",)) if value.get("data") else None


def cloud_message(value: Record, query: Query) -> Contents | None:
    """Open a message of Pub/Sub or Kinesis, whose data is in base64."""
    if value.keys().isdisjoint(("messageId", "partitionKey", "PartitionKey")):
        return None
    key = "data" if "data" in value else "Data"
    return Contents([text], key) if (text := _from_base64(value.get(key))) else None


def debezium(value: Record, query: Query) -> Contents | None:
    """Open a change event of Debezium or GoldenGate."""
    operation = "op" if "source" in value else "op_type"
    if operation not in value or not ("after" in value or "before" in value):
        return None
    return _change(value, query, operation, "after" if value.get("after") else "before")


def binlog(value: Record, query: Query) -> Contents | None:
    """Open a change event of Maxwell or Canal."""
    return _change(value, query, "type", "data") if value.keys() >= {"database", "table", "type", "data"} else None


def _change(value: Record, query: Query, operation: str, key: str) -> Contents:
    """Only a new row is an event, unless ``--where`` chooses by the operation. A row's own time beats the feed's."""
    names = {name for path in query.asked for name in path.split(".")}
    if not value.get(key) or (value[operation] not in _CREATIONS and operation not in names):
        return Contents([LEFT_OUT])
    rows = value[key] if type(value[key]) is list else [value[key]]
    row = parse_json(rows[0]) if type(rows[0]) is str else rows[0]  # from MongoDB, it is text
    stamps = _FEED_TIMES if type(row) is dict and any(map(_names_time, row)) else ()
    return Contents(rows, key, [name for name in ("source", "before", "old", *stamps) if not _is_asked(name, query)])


def azure_flows(value: Record, query: Query) -> Contents | None:
    """Open a record of the flow logs of a security group or a virtual network, whose flows are tuples in strings."""
    if type(value.get("category")) is not str or value["category"] not in _FLOW_TUPLES:
        return None
    path, names = _FLOW_TUPLES[value["category"]]
    found: list[Any] = [value]
    for key in path.split("."):
        inner = [each.get(key) for each in found if type(each) is dict]
        found = [one for each in inner for one in (each if type(each) is list else [each]) if one is not None]
    flows = [dict(zip(names.split(), each.split(","), strict=False)) if type(each) is str else None for each in found]
    return Contents(flows or [LEFT_OUT], private=value.keys())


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
    elif not usual and not any(map(_names_time, value)):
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


def _from_base64(value: Any) -> str:
    try:
        return binascii.a2b_base64(value, strict_mode=True).decode(errors=WESTERN) if type(value) is str else ""
    except ValueError:
        return ""


def _names_time(key: str) -> bool:
    return (role_of(key) or ("",))[0] == "time"


def _is_asked(key: str, query: Query) -> bool:
    """Whether a flag leads into a field, or names it and cannot mean a row's own."""
    return any(path.startswith(f"{key}.") or (path == key != "source") for path in query.asked)


def _is_array_of(value: Any, kind: type) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is kind


def _beside(value: Record, key: str) -> Record:
    """Return an array's first record, with the outer fields that an event is likeliest to take."""
    return {name: value[name] for name in ("source", "time") if name in value} | value[key][0]
