"""The iteration that the power flow and its adjoint share."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

Update = Callable[[Tensor], Tensor]

_TINY = 1e-15  # volts
_FEW = 4096  # entries, for which the number of operations counts and not their speed
_DIVERGED = 1e-3  # a last change above this is no slow convergence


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
    update: Update,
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
    raise Unsettled(residual > tolerance, max_iterations, diverged=worst > _DIVERGED)


def largest(values: Tensor, weight: Tensor) -> Tensor:
    """Each step's largest real or imaginary part, by (rows, 1) weights. Overwrites the (runs, rows, steps) values."""
    parts = torch.view_as_real(values).flatten(-2).abs_().mul_(weight).amax(1)
    return torch.maximum(parts[:, ::2], parts[:, 1::2])


def reciprocal_conjugate(volts: Tensor) -> Tensor:
    """1 / conj(volts), and finite where volts is 0, as in the padding."""
    if volts.numel() < _FEW:
        return (volts + _TINY).conj_physical_().reciprocal_()
    # u / |u|², with |u|² in both parts of a complex number. Torch's complex division takes twice as long.
    square = volts.conj_physical()
    torch.addcmul(volts.new_full((), _TINY**2 * (1 + 1j)), square, volts, value=1 + 1j, out=square)
    parts = torch.view_as_real(square)
    torch.div(torch.view_as_real(volts), parts, out=parts)
    return square
