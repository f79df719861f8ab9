"""A problem's residuals, and the faults of phase and position that they reveal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.noise import Likelihood, Noise, fit_likelihood
from physgl_torch.estimation.problem import Context, Problem, set_impedances
from physgl_torch.estimation.rephase import best_phases
from physgl_torch.estimation.switching import infer_positions
from physgl_torch.feeder.spurs import Spur, find_spurs, rephased
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.flow.network_transition import NetworkTransition

# For residuals and curvature, which need no more; the gradient comes from the user's transition.
_ROUGH = NetworkTransition(tolerance=1e-6, backward_tolerance=1e-3)
_SETTLED = 0.2  # mean change of the positions in one review


@dataclass(frozen=True)
class Misfit:
    """The residuals of one estimate at some steps, and the noise that they show."""

    steps: np.ndarray
    measured: Tensor  # (steps, meters) per unit; the changes since the step before, for the loss on differences
    per_volt: Tensor  # (meters,)
    differences: bool
    free: Tensor  # (meters, count) directions in which the model knows nothing at any step
    likelihood: Likelihood

    def residual(self, volts: Tensor) -> Tensor:
        """(steps, meters) per unit, NaN in gaps, from the model's volts at all of the problem's steps."""
        return self.measured - _series(volts, self.steps, self.differences) * self.per_volt

    def loss(self, volts: Tensor) -> Tensor:
        """Negative log-likelihood."""
        return self.likelihood.loss(self.residual(volts))


def _series(volts: Tensor, steps: np.ndarray, differences: bool) -> Tensor:
    at = tensor(steps, volts.device)
    return volts[at] - volts[at - 1] if differences else volts[at]


class Diagnosis:
    """Holds a problem, and revises its phases and positions as the impedances improve."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.recorded, self.context = problem.feeder, context
        self.problem = problem
        self.model = PowerFlowGNN(problem.feeder, _ROUGH).to(context.device)

    @cached_property
    def spurs(self) -> list[Spur]:
        """What could be on another phase."""
        return find_spurs(self.recorded)

    def at(self, z_ohm: Tensor) -> Linearisation:
        """Move the model to these (entries,) impedances."""
        set_impedances(self.model, z_ohm)
        return Linearisation(self.model, self.problem)

    @torch.no_grad()
    def volts(self, z_ohm: Tensor, steps: slice | np.ndarray = slice(None)) -> Tensor:
        """(steps, meters) modelled volts."""
        return self.at(z_ohm).model(*self.problem.inputs(self.context.device, steps))

    def misfit(self, linear: Linearisation, volts: Tensor, chosen: np.ndarray, noise: Noise | None = None) -> Misfit:
        """Fit the noise to the residuals at the steps that the mask `chosen` marks."""
        problem, device, noise = self.problem, self.context.device, noise or self.context.noise
        differences = noise.loss == "differences"
        chosen = chosen & np.isfinite(problem.v_volt).any(1)
        follows = chosen & np.append(False, chosen[:-1]) & problem.follows
        steps = np.flatnonzero(follows if differences else chosen)
        free = [linear.nominal.new_zeros(len(linear.nominal), 0)]
        if not problem.source_measured:
            free.append(linear.source_effects.sum(1, keepdim=True))
        if (unknown := self.unknown_controls()).any():
            free.append(linear.control_effects[:, tensor(unknown, device)])
        measured = _series(tensor(problem.v_volt, device), steps, differences) / linear.nominal
        residual = measured - _series(volts.detach(), steps, differences) / linear.nominal
        likelihood = fit_likelihood(
            noise, residual, tensor(follows[steps], device), torch.cat(free, 1), linear.source_effects
        )
        return Misfit(steps, measured, 1 / linear.nominal, differences, torch.cat(free, 1), likelihood)

    def unknown_controls(self) -> np.ndarray:
        """(controls,) mask of those that may move at any step, for all that is known so far."""
        problem = self.problem
        unknown = np.array(
            [control.automatic and self.context.faults.controls for control in self.recorded.controls], bool
        )
        if problem.positions_given is not None:
            unknown &= ~problem.positions_given.all(0)
        return unknown if problem.resolved is None else unknown & ~problem.resolved

    def review(self, linear: Linearisation, volts: Tensor, phases: bool = True) -> bool:
        """Look for wrong phases and moved controls at the model's impedances. True if the power flow changes."""
        faults, problem = self.context.faults, self.problem
        phases = phases and faults.phases and bool(self.spurs)
        controls = faults.controls and bool(self.recorded.controls)
        if not phases and not controls:
            return False
        misfit = self.misfit(linear, volts, np.ones(len(volts), bool), replace(self.context.noise, loss="levels"))
        residual, likelihood = misfit.residual(volts.detach()), misfit.likelihood
        moves, positions, resolved = problem.moves, problem.positions, problem.resolved
        if controls:
            positions, resolved = self._positions(linear, misfit, residual)
        # Taps that are not yet in the model look like the wrong phase, so they go first.
        shifted = np.abs(self._spelt_out(positions) - self._spelt_out(problem.positions)).mean() if controls else 0.0
        if phases and shifted < _SETTLED:
            clean = likelihood.centred(residual).masked_fill_(~likelihood.valid, torch.nan)
            moves = best_phases(self.model, problem, self.spurs, misfit.steps, clean)
        self.revise(moves, positions, resolved)
        return moves != problem.moves or shifted > 0

    def revise(
        self, moves: tuple[tuple[int, int], ...], positions: np.ndarray | None, resolved: np.ndarray | None
    ) -> None:
        """Take these findings into the problem."""
        feeder = self.problem.feeder
        if moves != self.problem.moves:
            feeder = rephased(self.recorded, self.problem.meter_load, [(self.spurs[k], choice) for k, choice in moves])
            self.model = PowerFlowGNN(feeder, _ROUGH).to(self.context.device)
        self.problem = replace(self.problem, feeder=feeder, moves=moves, positions=positions, resolved=resolved)

    def _spelt_out(self, positions: np.ndarray | None) -> np.ndarray:
        start = [control.start for control in self.recorded.controls]
        return np.tile(start, (len(self.problem.p_kw), 1)) if positions is None else positions

    def _positions(
        self, linear: Linearisation, misfit: Misfit, residual: Tensor
    ) -> tuple[np.ndarray | None, np.ndarray]:
        problem, steps = self.problem, misfit.steps
        before = self._spelt_out(problem.positions)
        found, resolved = infer_positions(
            problem, steps, before[steps], linear.control_effects, residual, misfit.likelihood
        )
        # A step with no voltages keeps the positions of the step before.
        positions = found[(np.searchsorted(steps, np.arange(len(before)), "right") - 1).clip(0)]
        if problem.positions_given is not None:
            positions = np.where(problem.positions_given, before, positions)
        return (positions if (positions != self._spelt_out(None)).any() else None), resolved
