"""Resistances that follow the weather and the load: at each step, one factor for all lines' self resistances.

The factor's mean over the period is 1, so the estimate is each resistance at its mean temperature.
"""

import torch
from torch import Tensor

from physgl_torch.estimation.chunks import Chunk
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.flow.device import tensor

_CLEAR = 8.0  # standard errors of the factor's correlation from step to step
_LEAST, _MOST = 0.01, 0.08  # its standard deviation: that of 2.5 and of 20 kelvin


@torch.no_grad()
def warming(
    linear: Linearisation, chunk: Chunk, modelled: Tensor, residual: Tensor, likelihood: Likelihood
) -> Tensor | None:
    """(runs, meter slots, steps) what it adds to the voltages; None if no run shows it.

    Its pattern at a step is that step's resistive drop, so generalised least squares gives it step by step. A factor
    counts only if it persists, as a temperature does and noise does not.
    """
    batch = linear.batch
    if chunk.differences or not batch.context.noise.serial:
        return None
    follows = tensor(chunk.follows[1:], batch.device)
    # Most of a voltage's variation is resistive drop, which is near enough to spare a power flow where nothing shows.
    rough = batch.meters.spread(linear.resistive_drop) + modelled - modelled.mean(2, keepdim=True)
    suspected = _Factor(rough, likelihood).persistence(residual, follows)[0] > _CLEAR / 2
    del rough
    if not suspected.any():
        return None
    own = _Factor(linear.per_resistance(chunk.steps, modelled), likelihood)
    t_value, variance = own.persistence(residual, follows)
    if not (shown := suspected & (t_value > _CLEAR) & (variance > _LEAST**2)).any():
        return None
    gain = 1 / (own.precision + 1 / variance.nan_to_num().clamp(_LEAST**2, _MOST**2))
    factor = torch.zeros_like(gain)
    for _ in range(2):  # as the meters' means depend on it
        force = own.force(residual - factor * own.drop) + own.precision * factor
        mean = (gain * force).sum(2, keepdim=True) / (gain * own.precision).sum(2, keepdim=True)
        factor = torch.where(shown, gain * (force - mean * own.precision), 0.0)
    return factor * own.drop


class _Factor:
    """What each step says of a factor on the pattern `drop`, as (runs, 1, steps): exp(force f − precision f² / 2)."""

    def __init__(self, drop: Tensor, likelihood: Likelihood) -> None:
        self.drop, self._likelihood, valid, noise = (
            drop.mul_(likelihood.valid),
            likelihood,
            likelihood.valid,
            likelihood.plain,
        )
        self._weighted = noise.solve(drop + noise.fills(drop, valid)).mul_(valid)
        self.precision = (self._weighted * drop).sum(1, keepdim=True)

    def force(self, residual: Tensor) -> Tensor:
        return self._likelihood.centred(residual).mul_(self._weighted).sum(1, keepdim=True)

    def persistence(self, residual: Tensor, follows: Tensor) -> tuple[Tensor, Tensor]:
        """(runs, 1, 1) the t-value of the factor's covariance from step to step, and that covariance."""
        forces, precisions = (
            each[..., 1:] * each[..., :-1] * follows for each in (self.force(residual), self.precision)
        )
        total = forces.sum(2, keepdim=True)
        return total / forces.norm(dim=2, keepdim=True), total / precisions.sum(2, keepdim=True)
