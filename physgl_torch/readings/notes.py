"""What reading finds out: facts for `physgl check`, warnings for every run, and problems that stop it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from physgl_torch.errors import InputError


@dataclass
class Notes:
    """Each list is in the order found, and each message starts with its file."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an `InputError` as a problem and carry on after the block, so that all are reported at once."""
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))


def span(ms: float) -> str:
    """A length of time in its largest whole unit, spelt as `data.clock_shift` takes it."""
    size, unit = next((u for u in ((3_600_000, "h"), (60_000, "min")) if ms % u[0] == 0), (1000, "s"))
    return f"{ms / size:g}{unit}"


def moment(ms: int) -> str:
    """A time, given in milliseconds from 1970."""
    return str(np.datetime64(int(ms) // 1000, "s")).replace("T", " ").removesuffix(":00")
