"""The Gaussian posterior of the errors, given the objective to second order. Its mean is the Gauss-Newton step.

The readings see θ only through the coordinates y = ȳ + e + U c. Here e = G (θ_own − μ) has a small covariance P for
each group, and c holds the errors that codes share, scaled to unit variance. Given c, the precision of y is the arrow
H + P⁻¹. So only that is factorised, however many errors there are; c follows by a Schur complement, and θ from e.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from physgl_torch.estimation.bayes.arrow import Cholesky
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.variances import Cavity, Variances

_RIGID = 1e-7  # the variance of a coordinate that no item's own errors move
_LARGEST_FACTOR = 1.0  # the most that the logarithm of a value changes before the values are linearised again
_NEWTON_STEPS = 3
# Where a value has shrunk much, its logarithm bends more than the linearisation knows, and whole steps oscillate.
_WHOLE_STEPS, _RELAXED = 3, 0.5


@dataclass(frozen=True)
class Slice:
    """The coordinates to first order in θ, around one θ."""

    values: Tensor  # (runs, items, width)
    jacobian: Tensor  # (runs, items, width, errors of an item)
    gain: Tensor  # G: (runs, items, most in a group, errors of an item)
    coordinates: Tensor  # (runs, groups, most in a group, 1)

    @classmethod
    def at(cls, objective: Objective, theta: Tensor) -> "Slice":
        """Coordinates count from the values at which the objective was expanded."""
        directions, (values, jacobian) = objective.hessian.directions, objective.batch.stack.values(theta)
        gain = directions.dual[:, directions.groups.member] @ jacobian
        return cls(values, jacobian, gain, directions.coordinates(values - objective.values))


class Posterior:
    """With the values linearised at `theta`.

    Levenberg and Marquardt's `damping` is (runs,): it takes the Hessian 1 + damping times and the prior's precision
    the square of that, both around `anchor`. So it shortens most the steps that the readings bear out least.
    """

    def __init__(
        self,
        objective: Objective,
        variances: Variances,
        theta: Tensor,
        damping: Tensor | None = None,
        anchor: Tensor | None = None,
    ) -> None:
        self.objective, self.variances, self.theta = objective, variances, theta
        self.prior, self.directions = prior, directions = objective.batch.stack.prior, objective.hessian.directions
        self.mean, self.variance = variances.mean, variances.variance
        hessian, meters = objective.hessian, objective.batch.meters
        self.weight = meters.spread(objective.level_weight(self.variance))
        self.level = meters.spread(objective.misfit.level.mean)[..., None]
        matrix = hessian.with_level(self.weight)
        gradient = objective.gradient_beside(matrix) - hessian.level.gradient(self.weight[..., None] * self.level)
        if damping is not None and anchor is not None:
            times = (1 + damping[:, None]).square()
            self.mean, self.variance = anchor + (self.mean - anchor) / times, self.variance / times
            matrix.scale_(1 + damping)

        self.slice = Slice.at(objective, theta)
        self.own_variance = self.variance[:, prior.index, None].mT * prior.is_own[:, None]
        centre = self.slice.coordinates + directions.groups.total(
            self.slice.gain @ (self.mean - theta)[:, prior.index, None]
        )
        centre, self.precision = directions.flat(centre), self._group_precision(self.slice.gain)
        self.places = directions.slots.places(directions.index[:, :, None], directions.index[:, None])
        unused = directions.flat(directions.kept.to(theta.dtype)) == 0
        gradient += matrix @ centre
        self.factor = Cholesky(matrix.plus(self.places, self.precision).plus_diagonal(unused.to(theta.dtype)))
        del matrix

        shared = self.by_code(self.slice.gain, pooled=True)
        coupling, self.shared = directions.flat(self.precision @ shared), directions.flat(shared)
        seen = coupling.any(1).any(0).nonzero()[:, 0]  # many codes have no error of the zero sequence, say
        solved = self.factor.solve(torch.cat([-gradient, coupling[..., seen]], 2))
        self.follows = torch.zeros_like(coupling).index_copy_(2, seen, solved[..., 1:])  # how y follows c
        inner = coupling.mT @ (self.shared - self.follows)
        inner.diagonal(dim1=1, dim2=2).add_(1)
        self.code_covariance = torch.cholesky_inverse(torch.linalg.cholesky(inner))
        self.codes = self.code_covariance @ (coupling.mT @ solved[..., :1])
        self.step = centre + solved[..., :1] + self.follows @ self.codes  # y, (runs, slots, 1)
        self.multiplier = self.precision @ directions.grouped(self.step - centre - self.shared @ self.codes)  # P⁻¹ e

    def _group_precision(self, gain: Tensor) -> Tensor:
        """P⁻¹, with zeros for the directions that a run does not keep."""
        kept = self.directions.kept
        covariance = self.directions.groups.total((gain * self.own_variance) @ gain.mT)
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-10).add_(torch.where(kept, _RIGID, 1.0))
        # Through its root, as an inverse by elimination need not be positive where the variances lie far apart.
        unit = torch.diag_embed(kept.to(covariance.dtype))
        root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, unit, upper=False)
        return root.mT @ root

    def by_code(self, loadings: Tensor, pooled: bool) -> Tensor:
        """(runs, items or groups, n, shared errors) on c, from (runs, items, n, errors of an item) loadings on θ."""
        prior, groups = self.prior, self.directions.groups
        item, column = prior.sharing
        error, count = prior.index[item, column], prior.shared.stop - prior.shared.start
        rows, row = (len(groups.items), groups.member[item]) if pooled else (loadings.shape[1], item)
        total = loadings.new_zeros(len(loadings), rows * count, loadings.shape[2])
        scaled = loadings.mT[:, item, column] * self.variance[:, error, None].sqrt()
        return total.index_add_(1, row * count + error - prior.shared.start, scaled).unflatten(1, (rows, count)).mT

    def _flat(self, own: Tensor, shared: Tensor, gains: Tensor, power: float) -> Tensor:
        gains = self.objective.batch.meters.pick(gains) * self.objective.misfit.level.coarse**power
        return torch.cat([(own * self.prior.is_own).flatten(1), shared, gains], 1)

    @cached_property
    def _force(self) -> Tensor:
        """(runs, errors) the posterior's mean less the prior's, over the prior's variance."""
        own = (self.multiplier[:, self.directions.groups.member] * self.slice.gain).sum(2)
        gains = self.weight * (self.level - self.objective.hessian.level.moves(self.step))[..., 0]
        return self._flat(own, self.codes[..., 0] * self.variance[:, self.prior.shared].rsqrt(), gains, power=0.5)

    def towards(self, theta: Tensor, change: Tensor, most: float = _LARGEST_FACTOR) -> Tensor:
        """Each item goes its way only until a logarithm has changed by `most`: as far as its linearisation holds."""
        prior = self.prior
        size = (change * prior.is_logarithm).abs().div_(most).clamp(min=1)
        own = size[:, : prior.shared.start].view(len(size), *prior.index.shape)
        own.copy_(own.amax(2, keepdim=True).expand_as(own).clone())
        size[:, prior.gains] = torch.inf
        return theta + change / size

    def next_theta(self, share: float = _RELAXED) -> Tensor:
        """This share of the way to the posterior's mean."""
        return self.towards(self.theta, share * (self.mean + self.variance * self._force - self.theta))

    def reached(self) -> Tensor:
        """`next_theta`, corrected to give the very coordinates of the step, as the readings fix some to a hair."""
        theta, wanted, directions = self.next_theta(), self.directions.grouped(self.step), self.directions
        for _ in range(_NEWTON_STEPS):
            at = Slice.at(self.objective, theta)
            multiplier = (self._group_precision(at.gain) @ (wanted - at.coordinates))[:, directions.groups.member]
            change = (multiplier * at.gain * self.own_variance).sum(2).flatten(1)
            theta = self.towards(theta, torch.nn.functional.pad(change, (0, theta.shape[1] - change.shape[1])))
        return theta

    @cached_property
    def _lag(self) -> Tensor:
        """(runs, groups, most in a group, shared errors) how P⁻¹ e follows c."""
        return self.precision @ self.directions.grouped(self.follows - self.shared)

    @cached_property
    def _seen_given_codes(self) -> Tensor:
        """(runs, groups, most, most) P⁻¹ − P⁻¹ Cov(e | c) P⁻¹."""
        return self.precision - self.precision @ self.factor.inverse_at(self.places) @ self.precision

    @cached_property
    def _seen(self) -> Tensor:
        """(runs, errors) the prior's variance less the posterior's, over the square of the prior's."""
        gain, level, covariance = self.slice.gain, self.objective.hessian.level, self.code_covariance
        lagging = (self._lag.flatten(1, 2) @ covariance).view(self._lag.shape) @ self._lag.mT
        own = ((self._seen_given_codes - lagging)[:, self.directions.groups.member] @ gain * gain).sum(2)
        moved = level.moves(self.follows)
        leverage = self.factor.leverage(level) + (moved @ covariance * moved).sum(2)
        shared = (1 - covariance.diagonal(dim1=1, dim2=2)) / self.variance[:, self.prior.shared]
        return self._flat(own, shared, self.weight * (1 - self.weight * leverage), power=1).clamp(min=0)

    @property
    def cavity(self) -> Cavity:
        """The posterior of each error, divided by its own prior."""
        left = (1 - self.variance * self._seen).clamp(min=1e-9)
        return Cavity(self._seen / left, (self._force + self._seen * self.mean) / left)

    @property
    def determined(self) -> Tensor:
        """(runs,) the effective number of parameters that the readings fix."""
        return (self.variance * self._seen)[:, : self.prior.gains.start].sum(1)

    def distance(self, theta: Tensor) -> Tensor:
        """(runs,) the squared length of the step to these errors, in the standard errors of the readings."""
        return self.squared_length(self.directions.flat(Slice.at(self.objective, theta).coordinates))

    def squared_length(self, step: Tensor) -> Tensor:
        """The same of a (runs, slots, 1) step."""
        return (step * self.objective.hessian.times(self.weight, step)).sum((1, 2))

    def covariance(self, pooled: bool) -> Tensor:
        """(runs, items, width, width) of each item's values; or (runs, groups, width, width) of their sums."""
        groups, jacobian = self.directions.groups, self.slice.jacobian
        spread = jacobian * self.own_variance
        own, reach, shared = spread @ jacobian.mT, spread @ self.slice.gain.mT, self.by_code(jacobian, pooled)
        seen, lag = self._seen_given_codes, self._lag
        if pooled:
            own, reach = groups.total(own), groups.total(reach)
        else:
            seen, lag = seen[:, groups.member], lag[:, groups.member]
        shared = shared + reach @ lag
        return (
            own - reach @ seen @ reach.mT + (shared.flatten(1, 2) @ self.code_covariance).view(shared.shape) @ shared.mT
        )


_LEARNT = 0.03  # the change of any scale's logarithm, or of the step in standard errors, at which learning stops
_MOST_UPDATES, _LEAST_UPDATES, _UPDATE_WORK = 30, 6, 3e4  # in a round; between them, so many over the groups


def learnt(objective: Objective, variances: Variances, theta: Tensor) -> Posterior:
    """Update the variances and the posterior in turn, for as long as that is cheap and changes anything."""
    posterior, going = Posterior(objective, variances, theta), torch.ones_like(theta[:, 0], dtype=torch.bool)
    updates = _UPDATE_WORK / len(objective.hessian.directions.groups.items)
    for update in range(most := int(min(max(updates, _LEAST_UPDATES), _MOST_UPDATES))):
        objective.batch.context.journal.task(f"learning the prior, update {update + 1} of at most {most}")
        before, step, determined = variances, posterior.step, posterior.determined
        variances = before.learn(posterior.cavity).where(going, before)
        theta = torch.where(going[:, None], posterior.next_theta(1.0 if update < _WHOLE_STEPS else _RELAXED), theta)
        del posterior  # its factor is large
        posterior = Posterior(objective, variances, theta)
        moved = posterior.squared_length(posterior.step - step) / determined.clamp(min=1)
        going &= ((variances.scale / before.scale).log().abs().amax(1) > _LEARNT) | (moved > _LEARNT**2)
        if not going.any():
            break
    return posterior
