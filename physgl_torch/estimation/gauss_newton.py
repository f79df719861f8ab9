"""The default estimator."""

from dataclasses import dataclass

import torch
from torch import Tensor

from physgl_torch.estimation.bayes.posterior import Posterior
from physgl_torch.estimation.bayes.rounds import Rounds

_TRIALS = 8  # each with twice the damping of the one before
_SAFE = 0.6  # the most that a logarithm changes, once the power flow has failed


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Rounds):
    """One step a round, on the module's autograd gradient. It is damped until it lowers the objective."""

    def move(self, posterior: Posterior, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg and Marquardt's method. A run stays where it is once a rejected step is too short to matter."""
        objective, variances = posterior.objective, posterior.variances
        present = objective.total(objective.misfit, theta, variances)
        short = self.tolerance * posterior.determined.clamp(min=1)
        best, length = theta, torch.full_like(present, torch.inf)
        searching, trial = torch.ones_like(present, dtype=torch.bool), posterior.reached()
        for attempt in range(1, _TRIALS + 1):
            value = objective(trial, variances)
            if attempt == 1 and (collapsed := searching & value.isinf()).any():
                # One long service under a heavy load is enough for that, and must not hold back all other values.
                trial = torch.where(collapsed[:, None], posterior.towards(theta, trial - theta, _SAFE), trial)
                value = objective(trial, variances)
            # Damping alone must not pass for convergence, so a step counts as long as it would have been without it.
            length = torch.where(searching, posterior.distance(trial) * 2 ** (attempt - 1), length)
            best = torch.where((searching & (value < present))[:, None], trial, best)
            searching &= ~(value < present) & ~((length < short) & value.isfinite())
            if not searching.any():
                break
            damping = torch.full_like(present, 2**attempt - 1)
            halfway = Posterior(objective, variances, (theta + trial) / 2, damping, theta).next_theta(1.0)
            trial = Posterior(objective, variances, halfway, damping, theta).reached()
        return best, length.masked_fill(searching, torch.inf)
