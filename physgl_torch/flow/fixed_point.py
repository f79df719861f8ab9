"""The iteration that the power flow and its adjoint share."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor


class Rules(Protocol):
    """When the iterations stop."""

    @property
    def tolerance(self) -> float:
        """Of the voltages' relative change in one iteration."""

    @property
    def backward_tolerance(self) -> float:
        """The same for the adjoint."""

    @property
    def max_iterations(self) -> int:
        """Of either."""


class Unsettled(Exception):
    """The iteration ended above its tolerance. `failed` is a (runs, steps) mask."""

    def __init__(self, failed: Tensor, iterations: int, diverged: bool) -> None:
        super().__init__(failed, iterations, diverged)
        self.failed, self.iterations, self.diverged = failed, iterations, diverged


def settle(
    update: Callable[[Tensor], Tensor],
    state: Tensor,
    change: Callable[[Tensor, Tensor], Tensor],
    tolerance: float,
    max_iterations: int,
    first_look: int = 3,
) -> Tensor:
    """Repeat `update` until the (runs, steps) relative `change` from one state to the next is within tolerance.

    Looking at the change waits for the device, so the rate of contraction so far decides when to look next.
    """
    tolerance = max(tolerance, 16 * torch.finfo(state.dtype).eps)
    due, last_look, last_worst = first_look, 0, 1.0
    for iteration in range(1, max_iterations + 1):
        state, previous = update(state), state
        if iteration < min(due, max_iterations):
            continue
        residual = change(state, previous)
        worst = residual.max().item()
        if worst <= tolerance:
            return state
        if not math.isfinite(worst):
            raise Unsettled(~residual.isfinite(), iteration, diverged=True)
        rate = math.log(worst / last_worst) / (iteration - last_look)
        needed = math.ceil(math.log(tolerance / worst) / rate) if rate < 0 else iteration
        due, last_look, last_worst = iteration + min(needed, max(iteration, 8)), iteration, worst
    raise Unsettled(residual > tolerance, max_iterations, diverged=worst > 1e-3)


def settle_adjoint(
    update: Callable[[Tensor], Tensor], direct: Tensor, weight: Tensor, rules: Rules, near: Tensor | None = None
) -> Tensor:
    """Settle the pulls on the ports' currents, from the `direct` ones or from some that are `near` already."""
    start, first_look = (direct, 3) if near is None else (near, 1)
    change = relative_change(direct, weight)
    return settle(update, start, change, rules.backward_tolerance, rules.max_iterations, first_look)


def relative_change(scale: Tensor, weight: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """A measure of change for `settle`, relative to the largest of `scale` at each step."""
    size = largest(scale.flatten(1, -2), weight).clamp_(min=torch.finfo(weight.dtype).tiny)
    return lambda new, old: largest((new - old).flatten(1, -2), weight) / size


def largest(values: Tensor, weight: Tensor) -> Tensor:
    """The largest weighted real or imaginary part at each step: (runs, rows, steps) and (rows, 1) to (runs, steps)."""
    parts = torch.view_as_real(values).flatten(-2).abs().mul_(weight)
    return parts.amax(1).unflatten(-1, (-1, 2)).amax(-1)


def reciprocal_conjugate(volts: Tensor) -> Tensor:
    """1 / conj(volts), and finite where volts is 0, as in the padding."""
    if volts.dtype == torch.complex64 or volts.numel() < 4096:
        return (volts + 1e-15).conj_physical_().reciprocal_()
    # In double precision, torch's complex division is slower than these six passes.
    square = volts.conj_physical().mul_(volts)
    torch.view_as_real(square)[..., 0].clamp_(min=1e-20).reciprocal_()
    torch.view_as_real(square)[..., 1].zero_()
    return square.mul_(volts)
