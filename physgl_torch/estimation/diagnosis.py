"""A problem's residuals, and the faults of phase and position that they reveal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import InputError
from physgl_torch.estimation.folds import Fold, folds, sample_fold
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.noise import Likelihood, carry_likelihood, fit_likelihood
from physgl_torch.estimation.problem import Context, Problem, set_impedances
from physgl_torch.estimation.rephase import best_phases
from physgl_torch.estimation.switching import PositionSearch
from physgl_torch.feeder.spurs import Spur, find_spurs, rephased
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.flow.network_transition import NetworkTransition

# For residuals and curvature, which need no more; the gradient comes from the user's transition.
_ROUGH = NetworkTransition(tolerance=1e-6, backward_tolerance=1e-3)
_PHASE_STEPS = 768  # enough to tell the phases, and the outliers that would hide them
_SETTLED = 0.2  # mean change of the positions in one review


@dataclass(frozen=True)
class Misfit:
    """The residuals of one estimate in one fold, and the noise that they show."""

    fold: Fold
    measured: Tensor  # (steps, meters) per unit; the changes since the step before, for the loss on differences
    per_volt: Tensor  # (meters,)
    free: Tensor  # (meters, count) directions in which the model knows nothing at any step
    likelihood: Likelihood

    def residual(self, volts: Tensor) -> Tensor:
        """(steps, meters) per unit, NaN in gaps, from the model's volts at the steps `fold.solved`."""
        return torch.addcmul(self.measured, _series(volts, self.fold), self.per_volt, value=-1)

    def loss(self, volts: Tensor) -> Tensor:
        """Negative log-likelihood."""
        return self.likelihood.loss(self.residual(volts))


def _series(volts: Tensor, fold: Fold) -> Tensor:
    if not fold.differences:
        return volts
    at = tensor(np.searchsorted(fold.solved, fold.steps), volts.device)
    return volts[at] - volts[at - 1]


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
    def volts(self, z_ohm: Tensor, steps: np.ndarray) -> Tensor:
        """(steps, meters) modelled volts."""
        set_impedances(self.model, z_ohm)
        return self.model(*self.problem.inputs(self.context.device, steps))

    def folds(self, chosen: np.ndarray | None) -> list[Fold]:
        """The folds for the loss on the steps that the mask `chosen` marks."""
        if found := folds(self.problem, chosen, self.context.noise.loss == "differences"):
            return found
        raise InputError(
            "data.readings: the loss on first differences needs voltages at consecutive steps, and there are none.\n"
            "Use noise.loss=levels."
        )

    def misfit(self, linear: Linearisation, fold: Fold, volts: Tensor, fitted: Likelihood | None = None) -> Misfit:
        """The residuals of the model's volts at the steps `fold.solved`, with noise as `fitted`, or else their own."""
        problem, device, per_volt = self.problem, self.context.device, 1 / linear.nominal
        noise = replace(self.context.noise, loss="differences" if fold.differences else "levels")
        follows = tensor(np.append(False, np.diff(fold.steps) == 1) & problem.follows[fold.steps], device)
        directions = [per_volt.new_zeros(len(per_volt), 0)]
        if not problem.source_measured:
            directions.append(linear.source_effects.sum(1, keepdim=True))
        if (unknown := self.unknown_controls()).any():
            directions.append(linear.control_effects[:, tensor(unknown, device)])
        free = torch.cat(directions, 1)
        measured = _series(tensor(problem.v_volt[fold.solved], device), fold).mul_(per_volt)
        residual = torch.addcmul(measured, _series(volts.detach(), fold), per_volt, value=-1)
        if fitted is None:
            likelihood = fit_likelihood(noise, residual, follows, free, linear.source_effects)
        else:
            likelihood = carry_likelihood(noise, residual, fitted)
        if noise.offsets == "learnt" and not fold.differences:
            likelihood = likelihood.weighing_offsets(residual, linear.mean_drop, fold.share)
        return Misfit(fold, measured, per_volt, free, likelihood)

    def unknown_controls(self) -> np.ndarray:
        """(controls,) mask of those that may move at any step, for all that is known so far."""
        problem = self.problem
        unknown = np.array(
            [control.automatic and self.context.faults.controls for control in self.recorded.controls], bool
        )
        if problem.positions_given is not None:
            unknown &= ~problem.positions_given.all(0)
        return unknown if problem.resolved is None else unknown & ~problem.resolved

    def review(self, z_ohm: Tensor) -> bool:
        """Look for wrong phases and moved controls at these impedances. True if the power flow changes."""
        faults, problem, linear = self.context.faults, self.problem, self.at(z_ohm)
        phases, controls = faults.phases and bool(self.spurs), faults.controls and bool(self.recorded.controls)
        if not phases and not controls:
            return False
        moves, positions, resolved = problem.moves, problem.positions, problem.resolved
        search = PositionSearch(problem, linear.control_effects) if controls else None
        fitted = None
        for fold in folds(problem) if controls else [sample_fold(problem, _PHASE_STEPS)]:
            volts = self.volts(z_ohm, fold.steps)
            misfit = self.misfit(linear, fold, volts, fitted)
            residual, likelihood, fitted = misfit.residual(volts), misfit.likelihood, fitted or misfit.likelihood
            if search:
                search.add(fold.steps, residual, likelihood)
        shifted = 0.0
        if search:
            found, resolved = search.positions()
            shifted = np.abs(found - problem.all_positions).mean()
            positions = found if (found != [control.start for control in self.recorded.controls]).any() else None
        # Taps that are not yet in the model look like the wrong phase, so they go first.
        if phases and shifted < _SETTLED:
            clean = likelihood.centred(residual).masked_fill_(~likelihood.valid, torch.nan)
            moves = best_phases(self.model, problem, self.spurs, fold.steps, clean)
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
