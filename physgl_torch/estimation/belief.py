"""An estimate with its error bars."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Belief:
    """The estimate of one block of parameters, and the posterior around it."""

    items: list[str]
    columns: list[str]
    values: np.ndarray  # (items, values)
    covariance: np.ndarray  # (items, values, values)
    determined: np.ndarray  # (items,) share of the prior's variance that the readings removed
    group: np.ndarray  # (items,) the first of the items that the readings cannot tell from this one
    group_covariance: np.ndarray  # (items, values, values) of the sum over its group
    effect: np.ndarray  # (items, aspects) the most that its group's change moves a meter at high load, per unit
    code_values: np.ndarray  # (items, values) with only the errors that it shares with its code
    code_std: np.ndarray  # (items, values) of those
    code_effect: np.ndarray  # (items,) of its code's errors
    p_value: np.ndarray  # (items,) of the record, from an estimator that makes its own error bars; else NaN

    @property
    def std(self) -> np.ndarray:
        """(items, values)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2).clip(0))


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Those of all blocks."""

    blocks: dict[str, Belief]
    scales: dict[str, float]  # standard deviation of each kind of error, relative
    left_out: int = 0  # well-determined combinations of parameters that the limit on directions excluded
