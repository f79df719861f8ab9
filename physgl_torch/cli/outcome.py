"""What a verb hands back."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """A finished job, in plain types that cross a launcher."""

    text: str  # printed after a single run
    row: dict[str, Any] = field(default_factory=dict)  # the job's columns in a table of many
    status: int = 0  # the exit status, for a job that can fail in part
