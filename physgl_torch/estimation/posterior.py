"""The Gaussian posterior of the causes of error, given a quadratic model of the loss.

The loss says that the coordinates y = G θ were observed as ŷ = y − H⁻¹ g, with covariance H⁻¹. For causes with
prior mean μ and diagonal variance V, and with M = (G V Gᵀ + H⁻¹)⁻¹, the posterior has

    mean  μ + V Gᵀ M (ŷ − G μ)        covariance  V − V Gᵀ M G V

Its mean is the Gauss-Newton step. Only matrices of the size of y are inverted, however many causes there are.
"""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.estimation.blocks import Blocks
from physgl_torch.estimation.curvature import Curvature
from physgl_torch.estimation.diagnosis import Misfit
from physgl_torch.estimation.grams import invert_positive
from physgl_torch.estimation.problem import Uncertainty
from physgl_torch.estimation.variances import Variances

_LEARNING_WORK = 2e10  # the cube of the number of coordinates, times the updates of the variances in one round
_LEARNT = 0.06  # the relative change of any variance at which a round stops updating them
_UNSURE = 0.1  # the most of a step that may rest on missed curvature, in squared standard errors for each parameter


@dataclass(frozen=True)
class Slope:
    """The loss's gradient at the present estimate, and how many readings stand behind it. Those of folds add up."""

    gradient: Tensor  # (lines, width)
    steps: int
    offset_weight: float
    readings: int
    squares: float  # of their residuals, less the offsets

    @classmethod
    @torch.no_grad()
    def of(cls, misfit: Misfit, volts: Tensor, gradient: Tensor) -> "Slope":
        """That of one fold."""
        likelihood = misfit.likelihood
        squares = float(torch.linalg.vector_norm(likelihood.centred(misfit.residual(volts)))) ** 2
        return cls(gradient, len(misfit.fold.steps), likelihood.offset_weight, int(likelihood.valid.sum()), squares)

    def __add__(self, other: "Slope") -> "Slope":
        return Slope(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


class Posterior:
    """`change` is (lines, width): the present estimate less the record."""

    def __init__(self, variances: Variances, curvature: Curvature, change: Tensor, slope: Slope) -> None:
        causes, directions = variances.causes, curvature.directions
        self.directions, self.hessian = directions, curvature.hessian(slope.steps, slope.offset_weight)
        self.noise = invert_positive(self.hessian)
        self.missed, self.start = curvature.missed * (slope.steps / curvature.steps) ** 0.5, change
        self.observed = directions.coordinates(change) - self.noise @ directions.gradient(slope.gradient)
        self.own = directions.dual @ causes.own
        by_code = directions.dual @ causes.shared
        shared = by_code.new_zeros((directions.count + 1) * causes.codes, by_code.shape[2])
        shared.index_add_(0, (directions.index * causes.codes + causes.code[:, None]).flatten(), by_code.flatten(0, 1))
        self.shared = shared.view(directions.count + 1, -1)[:-1]
        # In the padding, `own` is zero, so any coordinate will do.
        self.index = directions.index.clamp(max=max(directions.count - 1, 0))
        self._condition(variances)

    def _condition(self, variances: Variances) -> None:
        self.variances = variances
        self.mean, self.variance = mean, variance = variances.moments()
        if not self.directions.count:
            return
        index, split = self.index, variances.causes.split
        (own_mean, _), (own_variance, shared_variance) = split(mean), split(variance)
        covariance = torch.addmm(self.noise, self.shared * shared_variance.flatten(), self.shared.T)
        pairs = (index[:, :, None] * len(covariance) + index[:, None, :]).flatten()
        covariance.view(-1).index_add_(0, pairs, ((self.own * own_variance[:, None]) @ self.own.mT).flatten())
        self.precision = invert_positive(covariance)
        weights = self.precision @ (self.observed - self.directions.total((self.own @ own_mean[..., None])[..., 0]))
        pull = torch.cat([(weights[index][:, None] @ self.own).flatten(), weights @ self.shared])
        own_seen = (self.precision[index[:, :, None], index[:, None, :]] @ self.own * self.own).sum(1)
        seen = torch.cat([own_seen.flatten(), (self.precision @ self.shared * self.shared).sum(0)])
        self.mean, self.variance = mean + variance * pull, (variance - variance.square() * seen).clamp(min=0)

    def learn(self) -> None:
        """Update the variances and the posterior in turn, for as long as that is cheap and changes anything."""
        causes = self.variances.causes
        if causes.most is None and not causes.heavy.any():
            return
        # A long step overshoots where the curvature is unsure. Learnt from, that would pass for a gross error.
        tails = self.unsure(causes.change(self.mean) - self.start) < _UNSURE * (self.determined + 100)
        for _ in range(int(np.clip(_LEARNING_WORK / (self.directions.count + 1) ** 3, 2, 30))):
            before = self.variances.plain
            self._condition(self.variances.learn(self.mean, self.variance, tails))
            if (self.variances.plain / before).log().abs().max() < _LEARNT:
                break

    @property
    def determined(self) -> float:
        """The effective number of parameters that the readings fix."""
        return float((1 - self.variance / self.variances.moments()[1]).sum())

    def distance(self, change: Tensor) -> float:
        """Squared length of a (lines, width) change, in the standard errors of the readings."""
        step = self.directions.coordinates(change)
        return float(step @ self.hessian @ step)

    def unsure(self, change: Tensor) -> float:
        """The part of `distance` that rests on curvature which the expansion missed."""
        return float((self.directions.coordinates(change) @ self.missed).square().sum())

    def _line_covariances(self) -> Tensor:
        """(lines, width, width)."""
        causes, index = self.variances.causes, self.index
        prior = self.variances.line_covariances()
        if not self.directions.count:
            return prior
        own_variance, shared_variance = causes.split(self.variances.moments()[1])
        per_code = causes.shared.shape[2]
        columns = causes.code[:, None] * per_code + torch.arange(per_code, device=index.device)
        across = self.precision @ self.shared
        own_own = self.own.mT @ self.precision[index[:, :, None], index[:, None, :]] @ self.own
        own_shared = self.own.mT @ across[index[:, :, None], columns[:, None, :]]
        shared_shared = (self.shared.T @ across)[columns[:, :, None], columns[:, None, :]]
        seen = torch.cat([torch.cat([own_own, own_shared], 2), torch.cat([own_shared.mT, shared_shared], 2)], 1)
        reach = torch.cat([causes.own * own_variance[:, None], causes.shared * shared_variance[causes.code, None]], 2)
        return prior - reach @ seen @ reach.mT

    def uncertainty(self, blocks: Blocks, rows: Tensor) -> Uncertainty:
        """The error bars of the estimate `rows`. Away from the posterior's mean, the distance to it counts too."""
        change, wide = self.variances.causes.change(self.mean), copy.copy(self)
        wide._condition(self.variances.cautious(self.variance))
        covariance = wide._line_covariances()
        variance = covariance.diagonal(dim1=1, dim2=2).clamp(min=0)
        std = blocks.entries((variance + (blocks.record + change - rows).square()).sqrt()).cpu().numpy()
        prior = wide.variances.line_covariances().diagonal(dim1=1, dim2=2).sum(1)

        # Bonferroni's bound over two tests of equal weight: the sums of the self terms of R and of X, and each entry.
        sums = torch.stack(
            [pad(blocks.is_self[: blocks.half], sides) for sides in ((0, blocks.half), (blocks.half, 0))]
        )
        sums = sums.to(change.dtype)
        p_sums = _two_sided(change @ sums.T, (sums @ covariance * sums).sum(2)).amin(1) * 2
        p_entries = _two_sided(change, variance).amin(1) * blocks.used.sum(1)
        return Uncertainty(
            r_std_ohm=std.real,
            x_std_ohm=std.imag,
            determined=torch.where(prior > 0, 1 - variance.sum(1) / prior, 0.0).clamp(0, 1).cpu().numpy(),
            p_value=(2 * torch.minimum(p_sums, p_entries)).clamp(max=1).cpu().numpy(),
            group=self.directions.group,
            scales=self.variances.named(),
            left_out=self.directions.left_out,
        )


def _two_sided(change: Tensor, variance: Tensor) -> Tensor:
    return torch.erfc(change.abs() / (2 * variance).clamp(min=1e-300).sqrt())
