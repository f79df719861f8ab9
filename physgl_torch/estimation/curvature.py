"""The Gauss-Newton Hessian as an elementwise product of two Gram matrices; no Jacobian is formed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.blocks import Blocks
from physgl_torch.estimation.diagnosis import Misfit
from physgl_torch.estimation.directions import Directions
from physgl_torch.estimation.grams import Gram, Outer
from physgl_torch.estimation.linearisation import Linearisation, Point
from physgl_torch.estimation.noise import Likelihood, seeded_normal, some_steps
from physgl_torch.flow.device import tensor

_SKETCH_METERS, _SKETCH_STEPS = 96, 192  # enough to rank directions
_ENOUGH_STEPS = 3000  # for the curvature
_SWINGS, _LEAST_SWING = 3, 0.003  # the most that are allowed for, and the smallest (per unit) that matters
_PROBES = 160
_UNSEEN = 1e-4  # keeps the Hessian invertible; the prior counts 1


@dataclass(frozen=True)
class Curvature:
    """The loss's Hessian in some directions: a part from how the voltages vary, and one from their means."""

    directions: Directions
    likelihood: Likelihood  # of its first fold
    steps: int
    varying: Tensor  # (count, count)
    steady: Tensor  # the same, for offsets that count as `steps` steps
    missed: Tensor  # (count, probes): `varying` includes missed @ missed.T for what its expansion leaves out

    @classmethod
    def of(cls, linear: Linearisation, misfit: Misfit, directions: Directions, blocks: Blocks) -> "Curvature":
        """Expand one fold around the present estimate."""
        expansion, fold = _Expansion(linear, misfit, directions, blocks), misfit.fold
        # Counted twice: the cross term with the expansion is unknown, and too little curvature overshoots.
        missed = expansion.missed_rows() * (2 * len(fold.steps) / _PROBES) ** 0.5
        varying, steady = expansion.products()
        varying.addmm_(missed, missed.T, beta=len(fold.steps) / len(expansion.steps))
        return cls(directions, misfit.likelihood, len(fold.steps), varying, steady.mul_(len(fold.steps)), missed)

    @property
    def enough(self) -> bool:
        """Whether it rests on so many steps that it can stand for the other folds too."""
        return self.steps >= _ENOUGH_STEPS

    def __add__(self, other: "Curvature") -> "Curvature":
        """Two folds together. The probes of the first stand for both."""
        steps = self.steps + other.steps
        missed = self.missed * (steps / self.steps) ** 0.5
        return replace(
            self, steps=steps, varying=self.varying + other.varying, steady=self.steady + other.steady, missed=missed
        )

    def hessian(self, steps: int, offset_weight: float) -> Tensor:
        """(count, count) for so many steps like these."""
        hessian = (self.varying * (steps / self.steps)).add_(self.steady, alpha=offset_weight / self.steps)
        hessian.diagonal().mul_(1 + 1e-10).add_(_UNSEEN)
        return hessian


class _Expansion:
    """The whitened Jacobian at step t, as J(t) = a I(t) + Σ_swings φ(t) B.

    The first term has a at the mean load, and a centred I, since offsets take up the mean current Ī. They do so
    only while a stands still. As the voltages swing by φ(t), a moves by φ δa, which adds B = δa Ī: near the
    source, that can outweigh the first term.
    """

    def __init__(self, linear: Linearisation, misfit: Misfit, directions: Directions, blocks: Blocks) -> None:
        self.linear, self.misfit, self.directions = linear, misfit, directions
        sample = some_steps(len(misfit.fold.steps), _ENOUGH_STEPS)
        self.steps, (self.swings, self.points) = misfit.fold.steps[sample], _swings(linear, misfit, sample)
        self.unit_steps = (directions.primal @ blocks.real_forms().flatten(1)).unflatten(2, (-1, 2 * blocks.conductors))
        self.mean_drop = (self.unit_steps @ linear.centre.currents()[:, None])[..., 0]

    def _swing_terms(self, weights: Tensor, a: Tensor) -> Iterator[Tensor]:
        """(count, columns) B of each swing."""
        return (self.directions.total(self.mean_drop @ point.sensitivities(weights).sub_(a)) for point in self.points)

    def products(self) -> tuple[Tensor, Tensor]:
        """Σ_t Jᵀ J, and the like product of the mean Jacobian a Ī.

        The first is (aᵀ a) ∘ (Iᵀ I) summed over terms, plus Bᵀ X + Xᵀ B with X = Σ_t φ (a I + φ B / 2).
        """
        linear, directions, line = self.linear, self.directions, self.directions.term_line
        current_gram, swung = Gram(line, directions.right), self.swings.new_zeros(())
        for some, current in _currents(linear, self.steps, self.misfit.fold.differences):
            current_gram.add(current)
            swung = swung + current @ self.swings[some]
        swung = _by_term(directions.right, line, swung)

        meter_gram, correction = Gram(line, directions.left), swung.new_zeros(directions.count, directions.count)
        steady, meters = Outer(directions.count, swung), torch.arange(len(linear.nominal), device=linear.device)
        for some_meters in meters.split(linear.width):
            weights = self.misfit.likelihood.root((meters[:, None] == some_meters).to(swung.dtype))
            a = linear.centre.sensitivities(weights)
            meter_gram.add(a)
            if self.misfit.likelihood.offset_weight:
                steady.add(directions.total(self.mean_drop @ a))
            terms = _by_term(directions.left, line, a)
            for b, swung_term in zip(self._swing_terms(weights, a), swung.T, strict=True):
                x = (b * len(self.steps) / 2).index_add_(0, directions.term_of, terms * swung_term[:, None])
                correction.addmm_(b, x.T)

        product = current_gram.matrix(centred=True).mul_(meter_gram.matrix(centred=False))
        for _ in range(2):
            product = product.new_zeros(directions.count, product.shape[1]).index_add_(0, directions.term_of, product)
            product = product.T.contiguous()
        return product.add_(correction).add_(correction.T), steady.matrix()

    def missed_rows(self) -> Tensor:
        """(count, probes) random rows of the exact Jacobian, less what the expansion has of them.

        Where the curvature is large they add nothing. In a direction that the expansion takes for unseen they are
        all there is, and without them the exact gradient would run away along it.
        """
        linear, directions, differences = self.linear, self.directions, self.misfit.fold.differences
        now, other = np.random.default_rng(0).integers(len(self.steps), size=(2, _PROBES))
        swing = self.swings[tensor(now, linear.device)]
        if not differences:  # the difference of two steps cancels the offsets, and has twice the variance of one
            swing = swing - self.swings[tensor(other, linear.device)]
        weights = self.misfit.likelihood.root(seeded_normal(len(linear.nominal), _PROBES, linear.device))
        others = linear.at_steps(self.steps[now] - 1 if differences else self.steps[other])
        rows = []
        for (some, first), (_, second) in zip(linear.at_steps(self.steps[now]), others, strict=True):
            own, current, other_current = weights[:, some], first.currents(), second.currents()
            exact = first.sensitivities(own)[:, :, None] * current[:, None]
            exact.addcmul_(second.sensitivities(own)[:, :, None], other_current[:, None], value=-1)
            row, a = (
                directions.total(self.unit_steps.flatten(2) @ exact.flatten(1, 2)),
                linear.centre.sensitivities(own),
            )
            terms = _by_term(directions.left, directions.term_line, a)
            terms *= _by_term(directions.right, directions.term_line, current - other_current)
            for b, amount in zip(self._swing_terms(own, a), swing[some].T, strict=True):
                row -= b * amount
            rows.append(row.index_add_(0, directions.term_of, terms, alpha=-1))
        return torch.cat(rows, 1) * (1 if differences else 0.5**0.5)


def _currents(linear: Linearisation, steps: np.ndarray, differences: bool) -> Iterator[tuple[slice, Tensor]]:
    before = linear.at_steps(steps - 1)
    for some, point in linear.at_steps(steps):
        yield some, point.currents() - next(before)[1].currents() if differences else point.currents()


def _by_term(vectors: Tensor, line: Tensor, values: Tensor) -> Tensor:
    """(terms, columns) from (lines, 2 conductors, columns)."""
    return (vectors[:, None] @ values[line])[:, 0]


def _swings(linear: Linearisation, misfit: Misfit, sample: np.ndarray) -> tuple[Tensor, list[Point]]:
    """The voltages' main patterns in time, as (steps, swings) of unit variance, and the flow one unit along each."""
    at, steps = tensor(sample, linear.device), misfit.fold.steps[sample]
    volts = torch.where(misfit.likelihood.valid[at], misfit.measured[at], torch.nan)
    volts = (volts - volts.nanmean(0)).nan_to_num_()
    basis = seeded_normal(volts.shape[1], _SWINGS + 4, linear.device)
    for _ in range(2):
        basis = (torch.linalg.qr(volts @ basis).Q.T @ volts).T
    series = torch.linalg.qr(volts @ basis).Q
    rotation, size, _ = torch.linalg.svd(series.T @ volts / volts.numel() ** 0.5, full_matrices=False)
    count = int((size[:_SWINGS] > _LEAST_SWING).sum())
    swings = series @ rotation[:, :count] * len(steps) ** 0.5
    inputs = linear.problem.inputs(linear.device, steps)[:3]
    if misfit.fold.differences:
        inputs = [
            now - before for now, before in zip(inputs, linear.problem.inputs(linear.device, steps - 1), strict=False)
        ]
    shifts = [swings.T.to(values.dtype) @ values / len(steps) for values in inputs]
    return swings, [linear.point(shift) for shift in zip(*shifts, strict=True)]


def sketch(linear: Linearisation, misfit: Misfit) -> tuple[Tensor, Tensor]:
    """A few columns with about the Gram matrices of all whitened sensitivities, and of all centred currents."""
    meters, steps = len(misfit.per_volt), misfit.fold.steps
    mixes = seeded_normal(meters, _SKETCH_METERS, linear.device) / _SKETCH_METERS**0.5
    if meters <= _SKETCH_METERS:
        mixes = torch.eye(meters, dtype=mixes.dtype, device=mixes.device)
    chunks = _currents(linear, steps[some_steps(len(steps), _SKETCH_STEPS)], misfit.fold.differences)
    current = torch.cat([chunk for _, chunk in chunks], -1)
    current = (current - current.mean(-1, keepdim=True)) * (len(steps) / misfit.fold.share / current.shape[-1]) ** 0.5
    return linear.centre.sensitivities(misfit.likelihood.root(mixes)), current
