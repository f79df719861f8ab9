"""Small least-squares fits, many at a time, by which the screens allow for wrong impedances."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

CLEAR_OVER_DAYS = 2.0  # t-value
_RIDGE = 1e-9  # as a share of a term's variance, so that terms may repeat each other
_ROUNDING = 1e-13  # and of its square, below which a term is constant


def _table(design: Tensor, targets: Tensor) -> Tensor:
    """(..., steps, 1 + terms + targets) with the constant first, and zeros at a step with any NaN."""
    table = torch.cat([torch.ones_like(targets[..., :1]), design, targets], -1)
    return table.masked_fill_(~table.sum(-1, keepdim=True).isfinite(), 0)


def _fitted(table: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """From the normal equations: the (..., 1 + terms, targets) coefficients, and the squares that they leave."""
    gram = table.mT @ table
    means = gram[..., :1, 1:] / gram[..., :1, :1].clamp(min=1)
    centred = gram[..., 1:, 1:] - gram[..., 1:, :1] * means
    own, cross = centred[..., :terms, :terms].clone(), centred[..., :terms, terms:]
    squares = own.diagonal(dim1=-2, dim2=-1)
    squares += _RIDGE * squares.abs() + _ROUNDING * gram.diagonal(dim1=-2, dim2=-1)[..., 1 : 1 + terms] + _RIDGE**2
    slopes = torch.linalg.solve(own, cross)
    left = centred.diagonal(dim1=-2, dim2=-1)[..., terms:] - (slopes * cross).sum(-2)
    return torch.cat([means[..., terms:] - means[..., :terms] @ slopes, slopes], -2), left.clamp(min=0)


def remainder(design: Tensor, targets: Tensor) -> Tensor:
    """What a constant and (..., steps, terms) leave of (..., steps, targets). It is 0 at a step with any NaN."""
    table, terms = _table(design, targets), design.shape[-1]
    return table[..., 1 + terms :] - table[..., : 1 + terms] @ _fitted(table, terms)[0]


def unexplained(design: Tensor, targets: Tensor, windows: Sequence[slice] = (slice(None),)) -> list[Tensor]:
    """For each window of steps, the (..., targets) sums of squares of `remainder`."""
    table = _table(design, targets)
    return [_fitted(table[..., window, :], design.shape[-1])[1] for window in windows]


def windows(steps: int) -> list[slice]:
    """The whole period, then its first and its last third, in which a fault that began or ended shows clearly."""
    return [slice(None), slice(steps // 3), slice(steps - steps // 3, None)]


def partial_spans(days: int) -> list[tuple[int, int]]:
    """The first and one past the last day of all that ends or begins on one date, with two days on either side."""
    return [(0, day) for day in range(2, days - 1)] + [(day, days) for day in range(2, days - 1)]


def best_span(gains: np.ndarray) -> tuple[int, int, float]:
    """From each day's gain, the first and one past the last day on which a change holds, and the t-value of its gain.

    It holds throughout, unless the days before or after one date clearly speak against it.
    """

    def t_value(values: np.ndarray) -> float:
        return float(values.sum() / np.sqrt(np.square(values).sum() + 1e-300))

    days = len(gains)
    start, stop = max([(0, days), *partial_spans(days)], key=lambda span: gains[slice(*span)].sum())
    if t_value(np.delete(gains, slice(start, stop))) > -CLEAR_OVER_DAYS:
        start, stop = 0, days
    return start, stop, t_value(gains[start:stop])
