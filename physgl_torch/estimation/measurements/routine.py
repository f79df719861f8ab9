"""The daily routine of loads with no meter: an error that returns at the same time each day.

The metered loads have routines too, and two routines are never independent, however long the series. So the part of
a residual that repeats from day to day counts for less, as far as the residuals show that it is larger than chance.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.measurements.covariance import Covariance
from physgl_torch.flow.device import tensor

_DAYS = 7  # for which a routine is taken to stay the same
_LEAST_WEEKS = 2
_CHANCE = 3.0  # standard errors
_ALLOWED = 0.15  # of the ratio of variances: about so much is in the noise's own allowance for the loads' correlation


@dataclass(frozen=True)
class Routine:
    """Series are (runs, rows, steps)."""

    group: Tensor  # (steps,) the same for those at one time of day in one week
    groups: int
    weeks: int
    removed: Tensor  # (runs, 1, 1) the share of a group's mean that is taken out of a series

    @classmethod
    def at(cls, day: np.ndarray, time_of_day: np.ndarray, like: Tensor) -> "Routine | None":
        """For these steps, and with nothing removed yet; None if they are too few."""
        days, day = np.unique(day, return_inverse=True)
        if (weeks := len(days) // _DAYS) < _LEAST_WEEKS:
            return None
        groups, group = np.unique(day * weeks // len(days) + weeks * time_of_day, return_inverse=True)
        return cls(tensor(group, like.device), len(groups), weeks, like.new_zeros(len(like), 1, 1))

    def _means(self, series: Tensor, valid: Tensor | None) -> Tensor:
        def sums(values: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:2], self.groups).index_add_(2, self.group, values)

        counted = torch.ones_like(series[:1, :1].real) if valid is None else valid.to(series.dtype)
        return (sums(series) / sums(counted).clamp(min=1)).index_select(2, self.group) * counted

    def damped(self, series: Tensor, valid: Tensor | None = None) -> Tensor:
        """Of a series that is 0 where it is not valid."""
        return series - self.removed.to(series.real.dtype) * self._means(series, valid)

    @torch.no_grad()
    def fitted(self, centred: Tensor, valid: Tensor, covariance: Covariance) -> "Routine":
        """By the ratio of the variances between and within the groups. All weeks share the excess."""
        filled = centred + covariance.fills(centred, valid, rough=True)
        means, steps = self._means(filled, None), len(self.group)
        between, within = (
            (each * covariance.solve(each)).sum((1, 2), keepdim=True) for each in (means, filled - means)
        )
        ratio = between / self.groups / (within / max(steps - self.groups, 1)).clamp(min=1e-300)
        chance = _CHANCE * (2 / self.groups / covariance.present.sum(1, keepdim=True).to(ratio.dtype)).sqrt()
        return replace(self, removed=1 - (1 + self.weeks * (ratio - 1 - _ALLOWED - chance).clamp(min=0)).rsqrt())
