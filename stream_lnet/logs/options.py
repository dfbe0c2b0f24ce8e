"""What the user says about a log."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogOptions:
    """Each is named as its flag. One left at None is worked out from the file."""

    source: str | None = None  # a name, or a position from 1
    target: str | None = None
    time: str | None = None
    count: str | None = None
    timezone: str | None = None
    time_format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "point" or "comma"
    encoding: str | None = None
    sheet: str | None = None
    keep_stray_times: bool = False
