"""The covariance of the meters' errors at one step: a block for each service area, and a few common factors.

Series are (runs, meter slots, steps), with the meters laid out area by area.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

# What a step's misfit may still be above its least, once its gaps are filled: for the objective, and to fit the noise.
_FILLED, _ROUGHLY_FILLED = 1e-6, 0.1
_MOST_ITERATIONS = 60


def by_area(blocks: Tensor, series: Tensor) -> Tensor:
    """(runs, areas, slots, slots) matrices times a series."""
    return (blocks @ series.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def diagonal(blocks: Tensor) -> Tensor:
    """(runs, meter slots, 1)."""
    return blocks.diagonal(dim1=-2, dim2=-1).flatten(1)[..., None]


@dataclass(frozen=True)
class Covariance:
    """blockdiag(blocks) + loadings loadingsᵀ, among the meters that are present."""

    blocks: Tensor  # (runs, areas, slots, slots)
    loadings: Tensor  # (runs, meter slots, factors)
    present: Tensor  # (runs, meter slots, 1)
    of_areas: "Covariance | None" = None  # if the blocks are whole districts: the same without the districts' factors

    @cached_property
    def root(self) -> Tensor:
        """L, with L Lᵀ = blocks; the identity for meters that are absent."""
        present = self.present.unflatten(1, self.blocks.shape[1:3])
        return torch.linalg.cholesky(self.blocks * (present & present.mT) + torch.diag_embed(~present[..., 0]))

    @cached_property
    def whitening(self) -> Tensor:
        """L⁻¹; zero for meters that are absent."""
        present = torch.diag_embed(self.present.view(self.blocks.shape[:3])).to(self.blocks.dtype)
        return torch.linalg.solve_triangular(self.root, present, upper=False)

    @cached_property
    def block_precision(self) -> Tensor:
        """The inverse of the blocks, which is never less than the precision."""
        return self.whitening.mT @ self.whitening

    @cached_property
    def _woodbury(self) -> tuple[Tensor, Tensor]:
        """V, for which the precision is blocks⁻¹ − V Vᵀ; and the Cholesky factor of I + loadingsᵀ blocks⁻¹ loadings."""
        weighted = by_area(self.block_precision, self.loadings)
        inner = self.loadings.mT @ weighted
        inner.diagonal(dim1=1, dim2=2).add_(1)
        root = torch.linalg.cholesky(inner)
        return torch.linalg.solve_triangular(root, weighted.mT, upper=False).mT, root

    def solve(self, series: Tensor) -> Tensor:
        """The precision times a series."""
        common = self._woodbury[0]
        return by_area(self.block_precision, series).baddbmm_(common, common.mT @ series, alpha=-1)

    @cached_property
    def own_variance(self) -> Tensor:
        """(runs, meter slots, 1) of each meter, given all the others; 1 if it is absent."""
        alone = diagonal(self.block_precision)
        precision = torch.maximum(alone - self._woodbury[0].square().sum(2, keepdim=True), 1e-9 * alone)
        return 1 / torch.where(self.present, precision, 1.0)

    @property
    def log_determinant(self) -> Tensor:
        """(runs,)."""
        return 2 * (diagonal(self.root).log().sum((1, 2)) + self._woodbury[1].diagonal(dim1=1, dim2=2).log().sum(1))

    def widened(self, variance: Tensor) -> "Covariance":
        """With (runs, meter slots, 1) more variance for each meter."""
        blocks = self.blocks + torch.diag_embed(variance.reshape(self.blocks.shape[:3]))
        return replace(self, blocks=blocks, of_areas=self.of_areas and self.of_areas.widened(variance))

    def by_district(self, districts: int, span: Tensor) -> "Covariance":
        """With each district's share of the factors as its own error, but for their part in this orthonormal span.

        Districts then meet only in that span, in the noise as they do in the Hessian.
        """
        runs, areas, size = self.blocks.shape[:3]
        common = span @ (span.mT @ self.loadings)
        own = (self.loadings - common).unflatten(1, (districts, -1))
        blocks = (own @ own.mT).view(runs, districts, areas // districts, size, areas // districts, size)
        blocks.diagonal(dim1=2, dim2=4).add_(self.blocks.unflatten(1, (districts, -1)).movedim(2, -1))
        return Covariance(blocks.flatten(4).flatten(2, 3), common, self.present, replace(self, loadings=common))

    @torch.no_grad()
    def fills(self, series: Tensor, valid: Tensor, rough: bool = False) -> Tensor:
        """What to add to a series that is 0 where it is not valid: the values there that fit the rest best.

        The misfit of the filled series is that of the valid readings alone. Each step is solved by conjugate gradients.
        """
        gaps, tolerance = self.present & ~valid, _ROUGHLY_FILLED if rough else _FILLED
        steps = gaps.any(1).any(0).nonzero()[:, 0]
        if 2 * len(steps) > series.shape[2]:
            return self._fills(series, gaps, tolerance)
        fills = torch.zeros_like(series)
        if not len(steps):
            return fills
        return fills.index_copy_(2, steps, self._fills(series[..., steps], gaps[..., steps], tolerance))

    def _fills(self, series: Tensor, gaps: Tensor, tolerance: float) -> Tensor:
        gaps = gaps.to(series.dtype)
        left = self.solve(series).mul_(gaps).neg_()
        way, found = left * self.own_variance, torch.zeros_like(left)
        size = (left * way).sum(1, keepdim=True)
        for iteration in range(_MOST_ITERATIONS):
            if not (going := size > (tolerance if iteration else 0)).any():
                break
            bent = self.solve(way).mul_(gaps)
            length = torch.where(going, size / (way * bent).sum(1, keepdim=True), 0.0)
            found.addcmul_(way, length)
            steepest = left.addcmul_(bent, length, value=-1) * self.own_variance
            size, before = (left * steepest).sum(1, keepdim=True), size
            way = steepest.addcmul_(way, torch.where(going, size / before, 0.0))
        return found
