"""The default estimator."""

from dataclasses import dataclass

from torch import Tensor

from physgl_torch.estimation.folds import Fold
from physgl_torch.estimation.inference import Inference
from physgl_torch.estimation.posterior import Posterior
from physgl_torch.estimation.rounds import Rounds


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Rounds):
    """One step a round, on the module's autograd gradient and an approximate curvature."""

    def move(self, inference: Inference, folds: list[Fold], posterior: Posterior) -> Tensor:
        """The mean of the posterior is the Gauss-Newton step."""
        return posterior.mean
