"""The Gauss-Newton Hessian as an elementwise product of two Gram matrices; no Jacobian is formed.

One more of a direction moves meter m at step t by a(m, t)ᵀ F I(t). The sensitivity a hardly changes with time, and
the meters' means take up the mean of I. So the Hessian is (aᵀ W a) ∘ (Iᵀ I), with a at the mean load and I centred.

Near the source, the little that a does change, times the large mean of I, can outweigh that. So the voltages' main
patterns in time, their *modes*, are taken out of I, and each adds the exact difference between two Jacobians.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.bayes.arrow import Arrow, Jacobian
from physgl_torch.estimation.bayes.directions import Directions, choose_directions
from physgl_torch.estimation.bayes.sensitivities import Groups, Left, hub_basis, right_series
from physgl_torch.estimation.bayes.terms import Terms
from physgl_torch.estimation.chunks import Chunk
from physgl_torch.estimation.linear_flow import Point
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.covariance import Covariance, by_area
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.estimation.sampling import seeded_normal, some_steps
from physgl_torch.estimation.slots import Slots
from physgl_torch.flow.device import tensor

_SAMPLE = 160  # steps, enough to rank directions
_MODES, _LEAST_MODE = 3, 0.003  # the most that are allowed for, and the smallest (per unit) that matters
_HIGH_LOAD = 2.0  # standard deviations above the mean


def _zone_precision(noise: Covariance, tier: int) -> Tensor:
    """Outside the hub, the precision is that of the blocks. It keeps the zones apart, and errs towards short steps."""
    return (noise if tier == 1 else noise.of_areas or noise).block_precision


def _times_precision(noise: Covariance, tier: int, columns: Tensor) -> Tensor:
    return by_area(_zone_precision(noise, tier), columns) if tier else noise.solve(columns)


def _own_grams(left: Left, noise: Covariance, weight: Tensor) -> tuple[Tensor, Tensor]:
    """(runs, groups, rows, rows) aᵀ W a, with the precision of the variation, and with these weights of the levels."""
    groups, varying, steady = left.groups, [], []
    for k, (own, zones) in enumerate(zip(left.tiers, groups.zones, strict=True)):
        zone = tensor(groups.zone_in_tier[groups.tiers[k]], own.device)
        if k:
            by_zone = Slots.of(groups.zone_in_tier[groups.tiers[k]], (zones,), own.device)
            weighted = by_zone.split(by_zone.spread(own))[0].flatten(2, 3) @ _zone_precision(noise, k)
            weighted = by_zone.pick(weighted.view(len(own), by_zone.count, *own.shape[2:])).mT
        else:
            weighted = noise.solve(own.flatten(1, 2).mT).mT.unflatten(1, own.shape[1:3]).mT
        varying.append(own @ weighted)
        steady.append((own * weight.unflatten(1, (zones, -1))[:, zone, None]) @ own.mT)
    return groups.joined(varying), groups.joined(steady)


@dataclass(frozen=True)
class _Later:
    terms: Terms
    noise: Covariance
    patterns: Tensor  # (runs, meter slots, modes) which turn voltages into the modes' series
    times: Tensor  # (runs,) for all steps, and with the dispersion


@dataclass(frozen=True)
class Hessian:
    """Of the voltages' variation, with the Jacobian of their level."""

    directions: Directions
    dispersion: Tensor  # (runs,) a factor on the variation's noise, which `variation` and `gradient` already have
    variation: Arrow
    gradient: Tensor  # (runs, slots, 1) of the variation, if the Jacobian were just what this Hessian takes it for
    is_steady: Tensor  # (runs, slots)
    level: Jacobian
    modes: list[Jacobian]  # how the Jacobian changes along each
    left: Left
    right_mean: Tensor  # (runs, groups, rows, 1)
    right_covariance: Tensor  # (runs, groups, rows, rows)
    waiting: list["_Later"]  # once for each chunk that `add_` is still to take in

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        linear: Linearisation,
        chunks: list[Chunk],
        modelled: Tensor,
        weighted: Tensor,
        likelihood: Likelihood,
        level_weight: Tensor,
        prior: Tensor,
        most: int | None,
    ) -> "Hessian":
        """From the first of these chunks, which stand for all; `add_` takes in the others.

        `prior` is the items' (runs, items, width, width) covariance.
        """
        chunk, share = chunks[0], sum(each.share for each in chunks)
        batch, groups, noise = linear.batch, Groups(linear.batch), likelihood.usual
        forms, steps = batch.stack.forms[groups.index], likelihood.weight.sum(2) / chunk.share
        basis, mean = hub_basis(linear), batch.stack.right(linear.centre, groups.items)
        left = Left.at(linear.centre, groups, basis, noise.present[..., 0])
        varying, steady = _own_grams(left, noise, batch.meters.spread(level_weight))
        varying *= steps[..., None, None]
        spread = _right_covariance(linear, groups, chunk)
        drop = (forms @ mean[:, :, None])[..., 0]
        own = (varying[:, :, None] @ forms @ spread[:, :, None]).flatten(3) @ forms.flatten(2).mT
        is_steady = batch.stack.steady[groups.index]
        own = (own + drop @ steady @ drop.mT) * (is_steady[:, :, None] == is_steady[:, None])  # no direction has both
        directions = choose_directions(groups, groups.total(prior), own, most)

        group = tensor(directions.group, batch.device)
        primal = directions.slots.pick(directions.flat(directions.primal))
        at = tensor(np.arange(len(group)) - np.searchsorted(directions.group, directions.group), batch.device)
        whole, unit = (
            (step @ forms.flatten(2))[:, group, at].unflatten(2, forms.shape[2:])
            for step in (directions.primal, directions.primal * ~is_steady[:, None])
        )

        def jacobian(point: Point, left: Left, unit: Tensor) -> Jacobian:
            right = batch.stack.right(point, groups.items)
            return left.jacobian(directions.slots, directions.group, (unit @ right[:, group])[..., 0])

        level, centre = (jacobian(linear.centre, left, each) for each in (whole, unit))
        series, patterns = _modes(linear, _varying(chunk, modelled, likelihood))
        terms, precision = Terms.those_of(directions, left, unit, varying, spread), partial(_times_precision, noise)
        own, days = terms.series(linear, chunk, likelihood, series), chunk.by_day(weighted)
        variation, gradient = Arrow.zeros(directions.slots, weighted), terms.gradient(own, weighted, days)
        terms.product(own, likelihood, terms.lefts.mapped(precision), torch.ones_like(steps[:, 0]) / share, variation)
        of_terms, points = variation.diagonal(), _points(linear, chunk, likelihood, series)
        del own
        modes = [jacobian(point, left.moved(point, basis), unit) - centre for point in points]
        for mode, along in zip(modes, series.unbind(2), strict=True):
            variation.add_(mode.gram(mode.mapped(precision).scaled(steps)))
            gradient -= mode.gradient(weighted @ (along[..., None] * days))
        of_steady = directions.slots.spread(2 * (primal * is_steady[group]).square().sum(2) > primal.square().sum(2))
        information = of_terms * share + (variation.diagonal() - of_terms) * chunk.share
        dispersion = _dispersion(gradient, days.mean(0), information).maximum(directions.swamping)
        gradient = gradient.sum(2, keepdim=True) / (dispersion[:, None, None] * share)
        waiting = [_Later(terms, noise, patterns, 1 / (dispersion * share))] * (len(chunks) - 1)
        variation.scale_(1 / dispersion)
        return cls(directions, dispersion, variation, gradient, of_steady, level, modes, left, mean, spread, waiting)

    @torch.no_grad()
    def add_(
        self, linear: Linearisation, chunk: Chunk, modelled: Tensor, weighted: Tensor, likelihood: Likelihood
    ) -> None:
        """The next chunk, if it is one of those. A few days alone can miss the loads that say most of a service."""
        if not self.waiting:
            return
        later, steps = self.waiting.pop(), weighted.shape[2]
        series = _varying(chunk, modelled, likelihood) @ later.patterns
        basis, triangle = torch.linalg.qr(series)
        series = basis * triangle.diagonal(dim1=1, dim2=2).sign()[:, None] * steps**0.5
        own = later.terms.series(linear, chunk, likelihood, series)
        gradient = later.terms.gradient(own, weighted, weighted.new_ones(steps, 1))
        for mode, along in zip(self.modes, series.split(1, 2), strict=False):
            gradient -= mode.gradient(weighted @ along)
        self.gradient.add_(gradient * later.times[:, None, None])
        lefts = later.terms.lefts.mapped(partial(_times_precision, later.noise))
        later.terms.product(own, likelihood, lefts, later.times, self.variation)

    def with_level(self, weight: Tensor) -> Arrow:
        """The whole Hessian, for levels of this (runs, meter slots) precision."""
        return self.level.gram(self.level.scaled(weight)).add_(self.variation)

    def times(self, weight: Tensor, columns: Tensor) -> Tensor:
        """`with_level(weight) @ columns`, without forming it."""
        return self.variation @ columns + self.level.gradient(weight[..., None] * self.level.moves(columns))

    def effects(self, forms: Tensor) -> Tensor:
        """(runs, groups) the most that each group's (runs, groups, rows, rows) change moves a meter at high load."""
        groups, found = self.directions.groups, []
        for left, own in zip(self.left.tiers, (tensor(each, forms.device) for each in groups.tiers), strict=True):
            moves = forms[:, own].mT @ left
            spread = (self.right_covariance[:, own] @ moves * moves).sum(2).clamp(min=0).sqrt()
            found.append(((self.right_mean[:, own] * moves).sum(2).abs() + _HIGH_LOAD * spread).amax(2))
        return groups.joined(found)

    def joint_effects(self, steps: Tensor) -> Tensor:
        """(runs, columns) the same for (runs, slots, columns) changes of many groups, which vary with the modes."""
        mean = self.level.moves(steps).abs()
        spread = sum((mode.moves(steps).square() for mode in self.modes), torch.zeros_like(mean)).sqrt()
        return (mean + _HIGH_LOAD * spread).amax(1)


def _dispersion(gradient: Tensor, share: Tensor, information: Tensor) -> Tensor:
    """(runs,) how many times more the gradient scatters between days than the noise model says, and at least 1.

    This is the sandwich estimate, pooled over the directions that the readings determine. Real residuals persist for
    hours, and taken at face value they would bend the values to fit them.
    """
    scatter = (gradient - gradient.sum(2, keepdim=True) * share).square().sum(2) / (1 - share.square().sum()).clamp(
        min=1e-9
    )
    weight = 1 / (1 + information)
    return ((scatter * weight).sum(1) / (information * weight).sum(1).clamp(min=1)).clamp(min=1)


def _right_covariance(linear: Linearisation, groups: Groups, chunk: Chunk) -> Tensor:
    """(runs, groups, rows, rows), from a sample of the steps."""
    steps = chunk.steps[chunk.follows] if chunk.differences else chunk.steps
    steps = steps[some_steps(len(steps), _SAMPLE)]
    right = right_series(linear, groups, steps)
    right -= right_series(linear, groups, steps - 1) if chunk.differences else right.mean(3, keepdim=True)
    return right @ right.mT / len(steps)


def _varying(chunk: Chunk, modelled: Tensor, likelihood: Likelihood) -> Tensor:
    """(runs, steps, meter slots)."""
    volts = chunk.series(modelled)
    return likelihood.damped(volts - volts.mean(2, keepdim=True)).mT


def _modes(linear: Linearisation, volts: Tensor) -> tuple[Tensor, Tensor]:
    """Their (runs, steps, modes) series of unit variance, and their patterns."""
    steps, meters = volts.shape[1], linear.batch.stack.meters
    series = torch.linalg.qr(volts @ seeded_normal(volts.shape[2], _MODES + 4, volts.device)).Q
    for _ in range(2):
        series = torch.linalg.qr(volts @ (volts.mT @ series)).Q
    rotation, size, _ = torch.linalg.svd(series.mT @ volts / (steps * meters) ** 0.5, full_matrices=False)
    large = size[:, None, :_MODES] > _LEAST_MODE
    series = (series @ rotation[..., :_MODES] * large * steps**0.5)[..., large.any(0)[0]]
    series = series * series.pow(3).sum(1, keepdim=True).sign()  # towards the long tail, where the data lie
    return series, volts.mT @ series


def _points(linear: Linearisation, chunk: Chunk, likelihood: Likelihood, series: Tensor) -> list[Point]:
    """The power flow one unit along each mode."""
    steps = series.shape[1]
    inputs = (likelihood.damped(chunk.series(values.mT)) for values in linear.batch.inputs(chunk.steps)[:3])
    shifts = [(values @ series.to(values.dtype) / steps).mT.split(1, 1) for values in inputs] if series.shape[2] else []
    return [linear.point(shift) for shift in zip(*shifts, strict=True)]
