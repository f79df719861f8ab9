"""Estimators that move by torch's own optimisers, on the same loss and prior as the default."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.diagnosis import Misfit
from physgl_torch.estimation.folds import Fold
from physgl_torch.estimation.inference import Inference
from physgl_torch.estimation.posterior import Posterior
from physgl_torch.estimation.rounds import Rounds
from physgl_torch.flow.model import PowerFlowGNN


@dataclass(frozen=True, kw_only=True)
class _Descent(Rounds):
    """Minimises the negative log-posterior over the causes of error, each in units of its prior deviation."""

    steps: int  # of the optimiser, in each round

    def minimise(self, offset: Tensor, closure: Callable[[], Tensor], first: bool) -> None:
        """Change `offset` in place. `closure` returns the objective and sets the gradient."""
        raise NotImplementedError

    def move(self, inference: Inference, folds: list[Fold], posterior: Posterior) -> Tensor:
        """Run the optimiser with the noise and the prior held as they are."""
        context, diagnosis, blocks = inference.context, inference.diagnosis, inference.blocks
        model = PowerFlowGNN(diagnosis.problem.feeder, context.transition).to(context.device)
        linear = diagnosis.at(inference.z_ohm)
        misfits: list[Misfit] = []
        for fold in folds:
            volts = diagnosis.volts(inference.z_ohm, fold.solved)
            misfits.append(diagnosis.misfit(linear, fold, volts, misfits[0].likelihood if misfits else None))
        inputs = [tuple(diagnosis.problem.inputs(context.device, fold.solved)) for fold in folds]
        mean, variance = inference.variances.moments()
        offset = torch.zeros_like(mean, requires_grad=True)
        best: list = [torch.inf, inference.theta]
        calls = iter(range(10 * self.steps + 100))

        def closure() -> Tensor:
            theta = inference.theta + variance.sqrt() * offset
            z_ohm = blocks.entries(blocks.record + inference.causes.change(theta))
            try:
                objective = ((theta - mean).square() / variance).sum() / 2
                for misfit, own in zip(misfits, inputs, strict=True):
                    volts = torch.func.functional_call(model, {"r": z_ohm.real, "x": z_ohm.imag}, own)
                    objective = objective + misfit.loss(volts)
            except ConvergenceError:  # a trial too far out: a steep wall sends the optimiser back
                objective = 2 * best[0] + 1e6 * offset.square().sum()
            (offset.grad,) = torch.autograd.grad(objective, offset)
            context.journal.note(type(self).__name__, next(calls, 0), objective.item())
            if objective < best[0]:
                best[:] = objective.item(), theta.detach()
            return objective.detach()

        self.minimise(offset, closure, first=not inference.theta.any())
        return best[1]


@dataclass(frozen=True, kw_only=True)
class Adam(_Descent):
    """Adam on all steps at once, with a learning rate that falls to zero in each round."""

    max_rounds: int = 5
    tolerance: float = 0.5
    steps: int = 200
    learning_rate: float = 0.1

    def minimise(self, offset: Tensor, closure: Callable[[], Tensor], first: bool) -> None:
        """Later rounds start close to the optimum, and take smaller steps."""
        optimiser = torch.optim.Adam([offset], lr=self.learning_rate * (1 if first else 0.3), betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        for _ in range(self.steps):
            closure()
            optimiser.step()
            schedule.step()


@dataclass(frozen=True, kw_only=True)
class LBFGS(_Descent):
    """L-BFGS with a strong Wolfe line search."""

    max_rounds: int = 6
    tolerance: float = 0.5
    steps: int = 100

    def minimise(self, offset: Tensor, closure: Callable[[], Tensor], first: bool) -> None:
        """The objective is a log-likelihood, so a change of a thousandth means nothing."""
        optimiser = torch.optim.LBFGS(
            [offset], max_iter=self.steps, tolerance_change=1e-3, line_search_fn="strong_wolfe"
        )
        optimiser.step(closure)
