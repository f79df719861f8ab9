"""Estimators that move by torch's own optimisers, on the same objective as the default."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.bayes.posterior import Posterior
from physgl_torch.estimation.bayes.rounds import Rounds
from physgl_torch.estimation.problem import Context, Fit, Problem

_WALL = 1e6
_LATER = 0.3  # of the learning rate, after the first round


@dataclass(frozen=True, kw_only=True)
class _Descent(Rounds):
    """Minimises the negative log-posterior over the errors, each in units of its prior deviation."""

    steps: int  # of the optimiser, in each round

    def minimise(self, offset: Tensor, closure: Callable[[], Tensor], first: bool) -> None:
        """Change `offset` in place. `closure` returns the objective and sets the gradient."""
        raise NotImplementedError

    def fit(self, problems: Sequence[Problem], context: Context) -> list[Fit]:
        """One run after the other, as a line search would tie them together."""
        return [self._fit([problem], context, first=k)[0] for k, problem in enumerate(problems)]

    def move(self, posterior: Posterior, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Run the optimiser with the noise and the prior held as they are, and keep the best that it finds."""
        objective, variances, stack = posterior.objective, posterior.variances, posterior.objective.batch.stack
        offset, unit = torch.zeros_like(theta, requires_grad=True), variances.variance.sqrt()
        start = objective.total(objective.misfit, theta, variances)
        best: list = [0.0, theta]
        calls = iter(range(10 * self.steps + 100))

        @torch.no_grad()
        def closure() -> Tensor:
            tried = theta + unit * offset
            values, jacobian = stack.values(tried)
            try:
                with torch.enable_grad():
                    leaves = values.requires_grad_(), tried.requires_grad_()
                    value = (objective.total(objective.misfit_at(values), tried, variances) - start).sum()
                    of_values, of_prior = torch.autograd.grad(value, leaves)
                offset.grad = unit * (stack.prior.gradient(jacobian, of_values) + of_prior)
            except ConvergenceError:  # a trial too far out: a steep wall sends the optimiser back
                value, offset.grad = _WALL * (1 + offset.square().sum()), 2 * _WALL * offset
            objective.batch.context.journal.note(type(self).__name__, next(calls, 0), value.item())
            if value < best[0]:
                best[:] = value.item(), tried.detach()
            return value.detach()

        self.minimise(offset, closure, first=not theta.any())
        # An optimiser that gets nowhere has not converged, so the step that counts is the one that was called for.
        return best[1], posterior.distance(posterior.reached())


@dataclass(frozen=True, kw_only=True)
class Adam(_Descent):
    """Adam on all steps at once, with a learning rate that falls to zero in each round."""

    max_rounds: int = 5
    tolerance: float = 0.5
    steps: int = 200
    learning_rate: float = 0.1

    def minimise(self, offset: Tensor, closure: Callable[[], Tensor], first: bool) -> None:
        """Later rounds start close to the optimum, and take smaller steps."""
        optimiser = torch.optim.Adam([offset], lr=self.learning_rate * (1 if first else _LATER), betas=(0.9, 0.99))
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
