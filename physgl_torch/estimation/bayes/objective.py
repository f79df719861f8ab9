"""The one objective: the negative log posterior of the errors θ. docs/method.md states it as an equation.

A round holds the noise and the prior's variances fixed, so that within it the objective is a function of θ alone.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.arrow import Arrow, Cholesky
from physgl_torch.estimation.bayes.hessian import Hessian
from physgl_torch.estimation.bayes.variances import Variances
from physgl_torch.estimation.chunks import Chunk, enough
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.estimation.measurements.temperature import warming
from physgl_torch.estimation.measurements.voltage import Level, likelihood_of, residuals, shared_error, with_routine

_CHANCE = 4.0  # standard errors; see `_leakage`
_LEVEL_ERROR = 0.1  # the share of a mean residual that a step at the mean load misses; it counts as noise


@dataclass(frozen=True)
class Misfit:
    """What the readings make of one set of values. Those of chunks add up."""

    variation: Tensor  # (runs,) negative log-likelihood
    level: Level

    def __add__(self, other: "Misfit") -> "Misfit":
        return Misfit(self.variation + other.variation, self.level + other.level)


def _leakage(hessian: Arrow, gradient: Tensor, predicted: Tensor) -> Tensor:
    """The part of a gradient that this Hessian would turn into a false step.

    Its Jacobian is a few percent off, and would give the gradient `predicted`. The rest d is harmless where the
    readings are strong. In a weak combination it is a strong one's misfit leaking through, with nothing to hold it,
    and would pass for a gross error. So λ (H + λ)⁻¹ d is left out, with λ so large that what stays is within chance.
    """
    weighted = predicted / (1 + hessian.diagonal()[..., None])
    along = (weighted * gradient).sum(1, keepdim=True) / (weighted * predicted).sum(1, keepdim=True).clamp(min=1e-300)
    rest = gradient - along * predicted
    damping = 1 + pad(rest / _CHANCE, (0, 0, 0, 1)).square().amax(1)
    return damping[..., None] * Cholesky(hessian.plus_diagonal(damping.expand(rest.shape[:2]))).solve(rest)


class Objective:
    """Around some values, with the noise that their residuals show, and to second order.

    `gradient` is (runs, slots, 1), by autograd through the module. Like the Hessian, it lacks the quadratic term of
    the level, which the posterior adds anew for each set of variances.
    """

    def __init__(
        self, batch: Batch, chunks: list[Chunk], values: Tensor, variances: Variances, most: int | None
    ) -> None:
        self.batch, self.chunks, self.values = batch, chunks, values
        self.linear, self.likelihoods = Linearisation(batch, values), list[Likelihood]()
        self.warmings = list[Tensor | None]()
        parts = [self._expand(chunk, variances, most) for chunk in chunks]
        self.misfit, gradient, squares = (reduce(add, each) for each in zip(*parts, strict=True))
        self.mean_square = squares / self.misfit.level.count.sum(1).clamp(min=1)
        hessian, some = self.hessian, enough(chunks)
        first = reduce(add, (part[1] for part in parts[: len(some)])) / sum(chunk.share for chunk in some)
        if hessian.is_steady.any():
            at_mean = self._at_mean_load()
            gradient, first = (torch.where(hessian.is_steady[..., None], at_mean, each) for each in (gradient, first))
        of_level = -hessian.level.gradient(batch.meters.spread(self._force)[..., None])
        whole = hessian.with_level(batch.meters.spread(self.level_weight(variances.variance)))
        self._leakage = _leakage(whole, first, hessian.gradient + of_level)
        self.gradient = gradient - self._leakage - of_level
        self._information = whole.diagonal()

    def gradient_beside(self, whole: Arrow) -> Tensor:
        """`gradient`, to go with a Hessian in which the levels have other weights.

        For a steady value it is what the Hessian's Jacobian misses of the level's gradient, and so follows the weights.
        Otherwise it would push on a ratio whose meters had lost their say. The part that `_leakage` took out does not
        rise with them, as its counterpart in the other values stays as it is.
        """
        follows = self.hessian.is_steady & (self._information > 0)
        times = torch.where(follows, whole.diagonal() / self._information, 1.0)[..., None]
        return self.gradient * times + self._leakage * (times - 1).clamp(min=0)

    def _expand(self, chunk: Chunk, variances: Variances, most: int | None) -> tuple[Misfit, Tensor, Tensor]:
        """One chunk's misfit, gradient and sum of squares. The first settles the noise and the directions for all."""
        batch, leaf = self.batch, self.values.detach().requires_grad_()
        batch.context.journal.task(f"gradient and Hessian, chunk {len(self.likelihoods) + 1} of {len(self.chunks)}")
        # Where there are several, memory is short, so the Hessian is not made beside the first one's graph.
        apart = len(self.chunks) > 1 and not self.likelihoods
        with torch.set_grad_enabled(not apart):
            modelled = batch.modelled(leaf, chunk.steps)
            residual = self._residuals(chunk, leaf, modelled)
            likelihood = likelihood_of(self.linear, chunk, residual, modelled, next(iter(self.likelihoods), None))
            self.warmings.append(added := warming(self.linear, chunk, modelled, residual, likelihood))
            if added is not None:
                residual = residual - added
                likelihood = likelihood_of(self.linear, chunk, residual, modelled, next(iter(self.likelihoods), None))
            likelihood = with_routine(batch, chunk, residual.detach(), likelihood)
            weighted = likelihood.weighted(residual)
            misfit = self._misfit(chunk, likelihood, residual, leaf, weighted)
            self.likelihoods.append(likelihood)
            if len(self.likelihoods) == 1:
                self._begin(modelled.detach(), weighted, misfit.level, variances, most)
        modelled = modelled.detach()
        with torch.enable_grad():
            if apart:
                residual = self._solved_residuals(chunk, leaf, added)
                misfit = self._misfit(chunk, likelihood, residual, leaf, weighted)
            of_level = chunk.share * (self._force * misfit.level.mean).sum()
            total = (misfit.variation / self.hessian.dispersion).sum() + of_level
            gradient = self.hessian.directions.gradient(torch.autograd.grad(total, leaf)[0])
        misfit = Misfit(misfit.variation.detach(), replace(misfit.level, total=misfit.level.total.detach()))
        squares = likelihood.centred(residual.detach()).square().sum((1, 2))
        del residual, total, of_level
        if len(self.likelihoods) > 1:
            self.hessian.add_(self.linear, chunk, modelled, weighted, likelihood)
        return misfit, gradient, squares

    def _residuals(self, chunk: Chunk, values: Tensor, modelled: Tensor) -> Tensor:
        for drift in self.batch.stack.drifts(values, self.linear, chunk.steps):
            modelled = modelled.index_add(1, self.batch.meters.slot, drift)
        return residuals(self.batch, chunk, modelled)

    def _solved_residuals(self, chunk: Chunk, values: Tensor, added: Tensor | None) -> Tensor:
        residual = self._residuals(chunk, values, self.batch.modelled(values, chunk.steps))
        return residual if added is None else residual - added

    def _at_mean_load(self) -> Tensor:
        """The gradient of the level alone, which is all that steady values follow."""
        batch, leaf = self.batch, self.values.detach().requires_grad_()
        with torch.enable_grad():
            level = batch.meters.pick(batch.modelled(leaf, None))[..., 0] + batch.stack.shift(leaf, self.linear)
            total = -(self._force * level).sum()
            return self.hessian.directions.gradient(torch.autograd.grad(total, leaf)[0])

    @torch.no_grad()
    def _begin(self, modelled: Tensor, weighted: Tensor, level: Level, variances: Variances, most: int | None) -> None:
        stack, squared = self.batch.stack, level.mean.square()
        self._unsure = _LEVEL_ERROR**2 * (squared + squared.mean(1, keepdim=True))
        weight = level.weight(variances.variance[:, stack.prior.gains], self._unsure)
        self.shared_error = (
            shared_error(self.chunks[0], modelled, self.likelihoods[0]) * self.batch.context.noise.serial
        )
        self._force = weight * level.mean  # the level's gradient to the meters' means
        jacobian = stack.values(torch.zeros_like(variances.variance))[1]
        prior = (jacobian * variances.generous().variance[:, stack.prior.index, None].mT) @ jacobian.mT
        self.hessian = Hessian.of(
            self.linear, enough(self.chunks), modelled, weighted, self.likelihoods[0], weight, prior, most
        )

    def _misfit(
        self, chunk: Chunk, likelihood: Likelihood, residual: Tensor, values: Tensor, weighted: Tensor | None = None
    ) -> Misfit:
        shift = self.batch.stack.shift(values, self.linear)
        return Misfit(likelihood.loss(residual, weighted), Level.of(self.batch, chunk, likelihood, residual, shift))

    def misfit_at(self, values: Tensor) -> Misfit:
        """Through the module, and differentiable. Raises `ConvergenceError`."""
        misfits = []
        for chunk, likelihood, added in zip(self.chunks, self.likelihoods, self.warmings, strict=True):
            misfits.append(self._misfit(chunk, likelihood, self._solved_residuals(chunk, values, added), values))
        return reduce(add, misfits)

    def level_weight(self, variance: Tensor) -> Tensor:
        """(runs, meters) given the (runs, errors) variances of the prior."""
        return self.misfit.level.weight(variance[:, self.batch.stack.prior.gains], self._unsure)

    def total(self, misfit: Misfit, theta: Tensor, variances: Variances) -> Tensor:
        """(runs,) the objective."""
        level = (self.level_weight(variances.variance) * misfit.level.mean.square()).sum(1) / 2
        return misfit.variation / self.hessian.dispersion + level + variances.cost(theta)

    @torch.no_grad()
    def __call__(self, theta: Tensor, variances: Variances) -> Tensor:
        """(runs,) the objective; infinite for a run whose power flow fails."""
        values = self.batch.stack.values(theta)[0]
        failed = ~values.isfinite().all(2).all(1)
        while not failed.all():
            try:
                misfit = self.misfit_at(torch.where(failed[:, None, None], self.values, values))
                return self.total(misfit, theta, variances).masked_fill(failed, torch.inf)
            except ConvergenceError as error:
                more = failed.index_fill(0, torch.tensor(error.runs, dtype=torch.long, device=failed.device), True)
                failed = more | (more == failed).all()
        return torch.full_like(self.mean_square, torch.inf)
