"""The settings that say how to read a table where the table itself does not."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TableOptions:
    """Each field is the config key `data.<field>`. Left unset, it is worked out from the files."""

    timezone: str | None = None  # of stamps that carry no offset: "Europe/Zurich", "UTC", "+10:00"
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    stamp: str | None = None  # what a stamp marks: the "start" or "end" of its interval, or an "instant"
    clock_shift: str | float | None = None  # added to the source's stamps: "-1h", "30min", or minutes
    columns: dict[str, str] = field(default_factory=dict)  # our header: yours, as in {"p_kwh": "Usage"}
    units: dict[str, str] = field(default_factory=dict)  # of "p", "q", "v" and "source", as in {"p": "W"}
    encoding: str | None = None  # of text tables: "cp1252"
    decimal: str | None = None  # "point" or "comma"
