"""The work list. A finding sends a crew out, so it must be both certain and large enough to act on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import erfc, ndtr

SIGNIFICANT = 0.05  # the p-value below which a table marks a change
_CERTAIN = 0.975
_COLUMNS = ["kind", "element", "recorded", "found", "since", "effect_percent", "loads", "probability", "action"]


@dataclass(frozen=True)
class Claim:
    """What a hypothesis says to the user."""

    kind: str
    element: str
    recorded: str
    found: str
    action: str


@dataclass(frozen=True, eq=False)
class Picture:
    """The evidence for a finding, as a few series in time. NaN marks a gap."""

    caption: str
    unit: str  # of the series
    times: pd.DatetimeIndex
    series: dict[str, np.ndarray]  # by label; each (times,)
    mark: pd.Timestamp | None = None  # when the fault began or ended


@dataclass(frozen=True)
class Finding:
    """One cause."""

    kind: str
    element: str  # class.name
    recorded: str
    found: str
    effect: float  # how far putting it right moves the most affected customer's voltage, per unit
    reach: tuple[int, tuple[int, ...]]  # how many loads it touches, and which meters
    probability: float
    action: str
    since: str = ""  # empty unless it began during the period


def two_sided(change: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The p-value of no change."""
    return erfc(np.abs(change) / (2**0.5 * std).clip(1e-150))


def certainly_off(change: np.ndarray, std: np.ndarray, large: float = 0.15, small: float = 0.1) -> np.ndarray:
    """The probability that a relative change exceeds `small`; but 0 unless it is estimated `large`, and is certain."""
    probability = ndtr((np.abs(change) - small) / std.clip(1e-150))
    return np.where((np.abs(change) >= large) & (probability >= _CERTAIN), probability, 0.0)


def finding_table(findings: Iterable[Finding] = ()) -> pd.DataFrame:
    """The most harmful first."""
    rows = [{**vars(each), "effect_percent": 100 * each.effect, "loads": each.reach[0]} for each in findings]
    return pd.DataFrame(sorted(rows, key=lambda row: -row["effect"]), columns=_COLUMNS)
