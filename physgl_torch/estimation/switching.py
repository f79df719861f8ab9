"""Where each tap and capacitor stands at each step, from the jumps that it leaves in the meters' voltages."""

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.noise import Likelihood, factor_scores, some_steps
from physgl_torch.estimation.problem import Problem
from physgl_torch.feeder.network import Control

_WHOLE = 0.55  # how closely estimates must gather at whole numbers: 1 is exactly, 0 is not at all
_RARE = 0.02  # fewer steps than this off the usual position are noise, unless the estimates are sharp
_SHARP = 0.85
_STILL, _ROAMING = 0.4, 1.0  # standard deviations of a position


def _moves(effects: Tensor, values: Tensor, likelihood: Likelihood, spread: Tensor, others: Tensor) -> Tensor:
    """(steps, controls) the most likely moves, for controls whose moves have the standard deviations `spread`."""
    loadings = torch.cat([effects * spread / likelihood.std[:, None], others], 1)
    return factor_scores(values / likelihood.std, likelihood.valid, loadings)[:, : len(spread)] * spread


class PositionSearch:
    """Takes the residuals fold by fold, and then rounds the positions of all steps together."""

    def __init__(self, problem: Problem, effects: Tensor) -> None:
        """`effects` is (meters, controls) per unit, for one position more."""
        self.problem, self.effects = problem, effects
        self.estimates = problem.all_positions.astype(float)
        self.seen = np.zeros(len(self.estimates), bool)
        self.offsets = torch.full_like(effects[:, 0], torch.nan)  # from the first fold in which a meter reads
        self.level = np.zeros(effects.shape[1])  # the part of the offsets that looks like each control's position

    def add(self, steps: np.ndarray, residual: Tensor, likelihood: Likelihood) -> None:
        """`residual` is (steps, meters) per unit, at the problem's positions."""
        effects, controls, reads = self.effects, self.problem.feeder.controls, likelihood.valid.any(0)
        self.offsets = torch.where(reads & self.offsets.isnan(), likelihood.offsets(residual), self.offsets)
        values = torch.where(likelihood.valid, residual - self.offsets, 0.0)
        white = effects / likelihood.std[:, None] * reads[:, None]
        # The common factors include the controls' own moves; only what lies outside those is noise here.
        others = likelihood.loadings - white @ (torch.linalg.pinv(white, rtol=1e-6) @ likelihood.loadings)
        loose = effects.new_full((len(controls),), 30.0)
        blur = torch.linalg.inv(white.T @ white + torch.diag(loose**-2)).diagonal()
        # A control that stands still must not blur the estimates of its neighbours, so it is held near where it is.
        spread = (_moves(effects, values, likelihood, loose, others).square().mean(0) - blur).clamp(min=0).sqrt()
        automatic = effects.new_tensor([control.automatic for control in controls])
        spread = torch.where((spread**2 > blur) | (automatic * (blur < 0.02) > 0), loose, spread + 0.01)
        if not self.seen.any():
            ridge = white.T @ white + torch.diag(torch.where(spread == loose, 1.0, 1e6))
            self.level = torch.linalg.solve(ridge, white.T @ (self.offsets.nan_to_num() / likelihood.std)).cpu().numpy()
        self.estimates[steps] += _moves(effects, values, likelihood, spread, others).cpu().numpy()
        self.seen[steps] = True

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """(steps, controls) whole positions, and the (controls,) mask of those that the readings resolve."""
        problem, controls, estimates = self.problem, self.problem.feeder.controls, self.estimates[self.seen]
        whole, resolved = np.empty(estimates.shape, int), np.zeros(len(controls), bool)
        reach = np.zeros((len(problem.feeder.loads), len(controls)))
        reach[problem.meter_load] = self.effects.abs().cpu().numpy()
        served_kw = (problem.p_kw @ reach)[self.seen]
        for k, control in enumerate(controls):
            whole[:, k], resolved[k] = _round(control, _detrended(estimates[:, k], served_kw[:, k]), self.level[k])
            if control.automatic and not resolved[k] and estimates[:, k].std() > _ROAMING:
                # It stays free, but the power flow is linear in a position only nearby.
                whole[:, k] = np.clip(np.round(estimates[:, k] + self.level[k]), control.lowest, control.highest)
        whole = whole[(self.seen.cumsum() - 1).clip(0)]  # a step with no voltages keeps those of the step before
        given = problem.positions_given
        return whole if given is None else np.where(given, problem.all_positions, whole), resolved


def _detrended(estimate: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Wrong impedances upstream add a share of the load: take out the share that leaves whole numbers."""
    load = (load - load.mean()) / (load.std() or 1.0)
    slopes = np.linspace(-3, 3, 121)
    sample = some_steps(len(load), 512)
    wholeness = np.abs(np.exp(2j * np.pi * (estimate[sample] - slopes[:, None] * load[sample])).mean(1))
    return estimate - slopes[np.argmax(wholeness - 0.01 * np.abs(slopes))] * load


def _round(control: Control, estimate: np.ndarray, level: float) -> tuple[np.ndarray | int, bool]:
    """The meters' offsets hide a control's mean position, so its moves are rounded first and placed afterwards."""
    phasor = np.exp(2j * np.pi * estimate).mean()
    if abs(phasor) < _WHOLE:
        # Estimates that scatter little, or far more than the control can move, say that it matters no more than noise.
        return control.start, not _STILL < estimate.std() < 0.75 * (control.highest - control.lowest)
    moves = np.round(estimate - np.angle(phasor) / (2 * np.pi)).astype(int)
    unusual = 1 - np.bincount(moves - moves.min()).max() / len(moves)
    if unusual <= (_RARE if abs(phasor) < _SHARP else 2 / len(moves)):
        return control.start, True
    wanted = estimate.mean() + level - moves.mean()
    shifts = np.arange(control.lowest - moves.max(), control.highest - moves.min() + 1)
    outside = np.array([np.mean((moves + s < control.lowest) | (moves + s > control.highest)) for s in shifts])
    shift = shifts[np.argmin(100 * outside + np.abs(shifts - wanted) / max(control.highest - control.lowest, 4))]
    return np.clip(moves + shift, control.lowest, control.highest), True
