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
_AT_ONCE = 1 << 22  # entries of the series that are multiplied at once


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

    def products(
        self,
        linear: Linearisation,
        chunk: Chunk,
        likelihood: Likelihood,
        modes: Tensor,
        weighted: Tensor,
        weighted_lefts: Jacobian,
    ) -> tuple[Arrow, Tensor]:
        """(aᵀ W a) ∘ (Iᵀ I), and the (runs, slots, days) gradient for these weighted residuals."""
        directions, slots, modes = self.directions, self.lefts.slots, modes.float()
        series = mixed_series(linear, directions.groups, chunk.steps, directions.group[self.of], self.rights)
        series = chunk.series(series)
        series = likelihood.damped(series.sub_(series.mean(2, keepdim=True)))
        series = slots.spread(series.baddbmm_(series @ modes, modes.mT, alpha=-1 / series.shape[2]))
        rough, target = (
            self.lefts.mapped(lambda _, each: each.float()),
            directions.slots.slot[tensor(self.of, modes.device)],
        )
        by_day = slots.pick(rough.gradient(weighted.float()).mul_(series) @ chunk.by_day(series))
        gradient = weighted.new_zeros(len(series), directions.slots.count, by_day.shape[2])
        gradient.index_add_(1, target, by_day.to(weighted.dtype), alpha=-1)
        series *= _counts(rough, likelihood, chunk.share).sqrt_()

        # A term's place among the directions of its zone. The padding holds zeros, so it may go anywhere.
        tiers = zip(
            slots.split(slots.spread(target[None])), directions.slots.starts, directions.slots.sizes, strict=False
        )
        places = [(own[0] - start) % max(size, 1) for own, start, size in tiers]
        parts, sizes = slots.split(series), directions.slots.sizes

        def block(i: int, j: int) -> Tensor:
            product = self.lefts.block(weighted_lefts, i, j).mul_(_gram(parts[i], parts[j], i == j))
            product = regrouped(_summed(product, places[i], sizes[i], dim=2), slots.zones[j])
            return regrouped(_summed(product, places[j], sizes[j], dim=3), slots.zones[i])

        return Arrow.of(directions.slots, block), gradient


def _counts(lefts: Jacobian, likelihood: Likelihood, share: float) -> Tensor:
    """(runs, slots, steps) how far each step counts for each term, in all chunks.

    A wrong impedance makes outliers of the very steps that say most of it. So a term counts a step as far as its own
    meters are valid there, compared with the usual step.
    """
    valid = likelihood.valid.float()
    valid = torch.where(likelihood.count > 0, valid / valid.mean(2, keepdim=True), 0.0)
    shares = (each / each.abs().amax(2, keepdim=True).clamp(min=_TINY) for each in lefts.tiers)
    counts = Jacobian(lefts.slots, [each.square_().clamp_(min=_TINY) for each in shares]).gradient(valid)
    return counts.div_(counts.mean(2, keepdim=True).clamp(min=_TINY)).mul_(likelihood.weight.float() / share)


def _gram(lower: Tensor, upper: Tensor, same: bool) -> Tensor:
    """Of two tiers' (runs, zones, terms, steps) series.

    Terms of one zone may nearly cancel, so theirs is summed in double precision. Those of two tiers never do.
    """
    if not same:
        return times_upper(lower, upper.mT)
    parts = (each.double() for each in lower.split(max(_AT_ONCE // max(lower[:, 0].numel(), 1), 1), 1))
    return torch.cat([symmetric(each, each) for each in parts], 1)


def _summed(blocks: Tensor, places: Tensor, size: int, dim: int) -> Tensor:
    """The rows (2) or columns (3) of (runs, zones, rows, columns) blocks, added up at their (zones, terms) places."""
    shape = [*blocks.shape[:dim], size, *blocks.shape[dim + 1 :]]
    index = places[:, :, None] if dim == 2 else places[:, None]
    return blocks.new_zeros(shape).scatter_add_(dim, index.expand_as(blocks), blocks)
