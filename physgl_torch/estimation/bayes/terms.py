"""The Hessian's elementwise product of two Gram matrices, taken over a few scalar terms of each direction."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.bayes.arrow import Arrow, Jacobian, symmetric, times_upper
from physgl_torch.estimation.bayes.directions import UNSEEN, Directions
from physgl_torch.estimation.bayes.sensitivities import Left, mixed_series
from physgl_torch.estimation.chunks import Chunk
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.estimation.slots import Slots, regrouped
from physgl_torch.flow.device import tensor

_TINY = 1e-20  # in single precision, which serves for all but the sums of products
_AT_ONCE, _FEWEST = 1 << 22, 64  # entries in one product, and the fewest columns


@dataclass(frozen=True)
class Terms:
    """Along the eigenvectors u of its group's aᵀ W a, a direction is a few terms (uᵀ a)(uᵀ F I)."""

    directions: Directions
    of: np.ndarray  # (terms,) direction
    lefts: Jacobian  # uᵀ a
    rights: Tensor  # (runs, terms, rows) uᵀ F

    @classmethod
    def those_of(cls, directions: Directions, left: Left, unit: Tensor, varying: Tensor, spread: Tensor) -> "Terms":
        """Those that matter. `unit` is each direction's F; the others are each group's two Gram matrices."""
        device, group = unit.device, tensor(directions.group, unit.device)
        sizes, vectors = (each[:, group] for each in torch.linalg.eigh(varying))
        rights = vectors.mT @ unit
        matters = sizes * (rights @ spread[:, group] * rights).sum(3) > UNSEEN / 2
        of, row = np.nonzero(matters.any(0).cpu().numpy())
        slots = Slots.of(directions.groups.zone[directions.group[of]], directions.slots.zones, device)
        at = tensor(of, device), tensor(row, device)
        lefts = left.jacobian(slots, directions.group[of], vectors.mT[:, *at] * matters[:, *at, None])
        return cls(directions, of, lefts, rights[:, *at])

    def series(self, linear: Linearisation, chunk: Chunk, likelihood: Likelihood, modes: Tensor) -> Tensor:
        """(runs, slots, steps) uᵀ F I, less its mean and these modes."""
        groups, modes = self.directions.groups, modes.float()
        series = chunk.series(mixed_series(linear, groups, chunk.steps, self.directions.group[self.of], self.rights))
        series = likelihood.damped(series.sub_(series.mean(2, keepdim=True)))
        return self.lefts.slots.spread(series.baddbmm_(series @ modes, modes.mT, alpha=-1 / series.shape[2]))

    @property
    def _target(self) -> Tensor:
        """(terms,) the slot of its direction."""
        return self.directions.slots.slot[tensor(self.of, self.rights.device)]

    def gradient(self, series: Tensor, weighted: Tensor, days: Tensor) -> Tensor:
        """(runs, slots of the directions, days) for these weighted residuals."""
        rough = self.lefts.mapped(lambda _, each: each.float())
        by_day = self.lefts.slots.pick(rough.gradient(weighted.float()).mul_(series) @ days.float())
        gradient = weighted.new_zeros(len(series), self.directions.slots.count, by_day.shape[2])
        return gradient.index_add_(1, self._target, by_day.to(weighted.dtype), alpha=-1)

    def product(
        self, series: Tensor, likelihood: Likelihood, weighted_lefts: Jacobian, times: Tensor, into: Arrow
    ) -> None:
        """Add (aᵀ W a) ∘ (Iᵀ I), so many (runs,) times. It overwrites the series."""
        directions, slots, target = self.directions, self.lefts.slots, self._target
        series *= _counts(self.lefts, likelihood).mul_(times[:, None, None].float()).sqrt_()
        # A term's place among the directions of its zone. The padding holds zeros, so it may go anywhere.
        tiers = zip(
            slots.split(slots.spread(target[None])), directions.slots.starts, directions.slots.sizes, strict=False
        )
        places = [(own[0] - start) % max(size, 1) for own, start, size in tiers]
        parts, sizes = slots.split(series), directions.slots.sizes

        def add(i: int, j: int, total: Tensor) -> None:
            """Terms of one zone may nearly cancel, so their products are summed in double precision."""
            width = slots.sizes[j] if i == j else _AT_ONCE // max(parts[i].shape[:3].numel(), 1)
            for start in range(0, slots.sizes[j], width := max(width, _FEWEST)):
                some = slice(start, start + width)
                if i == j:
                    product = self.lefts.block(weighted_lefts, i, i).mul_(_gram(parts[i]))
                else:
                    product = self.lefts.tiers[i].mT @ regrouped(weighted_lefts.tiers[j][..., some], slots.zones[i])
                    product *= times_upper(parts[i], parts[j][:, :, some].mT)
                rows = product.new_zeros(*product.shape[:2], sizes[i], product.shape[3])
                rows = regrouped(rows.scatter_add_(2, places[i][..., None].expand_as(product), product), slots.zones[j])
                total.scatter_add_(3, places[j][:, None, some].expand_as(rows), rows)

        for i, row in enumerate(into.blocks):
            for j, block in enumerate(row):
                add(i, j, regrouped(block, slots.zones[j]))


def _counts(lefts: Jacobian, likelihood: Likelihood) -> Tensor:
    """(runs, slots, steps) how far each step counts for each term.

    A wrong impedance makes outliers of the very steps that say most of it. So a term counts a step as far as its own
    meters are valid there, compared with the usual step.
    """
    valid = likelihood.valid.float()
    valid = torch.where(likelihood.count > 0, valid / valid.mean(2, keepdim=True), 0.0)
    shares = (each.float() / each.float().abs().amax(2, keepdim=True).clamp(min=_TINY) for each in lefts.tiers)
    counts = Jacobian(lefts.slots, [each.square_().clamp_(min=_TINY) for each in shares]).gradient(valid)
    return counts.div_(counts.mean(2, keepdim=True).clamp(min=_TINY)).mul_(likelihood.weight.float())


def _gram(series: Tensor) -> Tensor:
    """Of each zone's (runs, zones, terms, steps) series, in double precision."""
    parts = (each.double() for each in series.split(max(_AT_ONCE // max(series[:, 0].numel(), 1), 1), 1))
    return torch.cat([symmetric(each, each) for each in parts], 1)
