"""Lengths of time in milliseconds, as all of this package counts them, and their spelling in messages."""

import numpy as np

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
YEAR = 366 * DAY
SKIPPED = 1.5  # intervals from one stamp to the next: more is nearer to two than to one


def span(ms: float) -> str:
    """A length of time in its largest whole unit, spelt as `data.clock_shift` takes it."""
    size, unit = next((u for u in ((HOUR, "h"), (MINUTE, "min")) if ms % u[0] == 0), (SECOND, "s"))
    return f"{ms / size:g}{unit}"


def moment(ms: int) -> str:
    """A time, given in milliseconds from 1970."""
    return str(np.datetime64(int(ms) // SECOND, "s")).replace("T", " ").removesuffix(":00")
