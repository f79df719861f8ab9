"""Matrices in which zones meet only through those that hold them, and their Cholesky factors.

Each zone is eliminated as one small block, from the service areas up to the hub. So nothing fills in, and the cost
grows with the number of zones, not with its cube.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from physgl_torch.estimation.slots import Slots, regrouped

_STRIP = 192  # rows of a symmetric product that are made at once
_ROWS = 2048  # that are gathered from among the padding at once


def symmetric(left: Tensor, right: Tensor) -> Tensor:
    """left @ rightᵀ for (..., rows, n) factors whose product is symmetric, at little more than half the work."""
    if (rows := left.shape[-2]) <= _STRIP:
        return left @ right.mT
    product = left.new_empty(*left.shape[:-1], rows)
    for start in range(0, rows, _STRIP):
        stop = start + _STRIP
        strip = left[..., start:stop, :] @ right[..., :stop, :].mT
        product[..., :stop, start:stop] = strip.mT
        product[..., start:stop, :stop] = strip
    return product


def times_upper(lower: Tensor, upper: Tensor) -> Tensor:
    """Each zone's (runs, zones, rows, n) matrix times the (runs, zones, n, columns) one of the zone that holds it."""
    return regrouped(regrouped(lower, upper.shape[1]) @ upper, lower.shape[1])


def _times_triangle(rows: Tensor, lower: Tensor) -> Tensor:
    """rows @ lowerᵀ, at little more than half the work."""
    stops = range(_STRIP, lower.shape[-1] + _STRIP, _STRIP)
    if len(stops) <= 1:
        return rows @ lower.mT
    return torch.cat([rows[..., :stop] @ lower[..., stop - _STRIP : stop, :stop].mT for stop in stops], -1)


def _joined(tiers: Iterable[Tensor]) -> Tensor:
    return torch.cat([each.flatten(1, 2) for each in tiers], 1)


@dataclass(frozen=True)
class Arrow:
    """A symmetric matrix. `blocks[i][j]`, for j ≤ i, is (runs, zones of tier i, their size, size in tier j)."""

    slots: Slots
    blocks: list[list[Tensor]]

    @classmethod
    def of(cls, slots: Slots, block: Callable[[int, int], Tensor]) -> "Arrow":
        """From a function of the two tiers."""
        return cls(slots, [[block(i, j) for j in range(i + 1)] for i in range(len(slots.zones))])

    @classmethod
    def zeros(cls, slots: Slots, like: Tensor) -> "Arrow":
        """For the runs of that tensor."""
        return cls.of(slots, lambda i, j: like.new_zeros(len(like), slots.zones[i], slots.sizes[i], slots.sizes[j]))

    def add_(self, other: "Arrow") -> "Arrow":
        """In place."""
        return Arrow.of(self.slots, lambda i, j: self.blocks[i][j].add_(other.blocks[i][j]))

    def scale_(self, factor: Tensor) -> "Arrow":
        """In place, by (runs,) factors."""
        return Arrow.of(self.slots, lambda i, j: self.blocks[i][j].mul_(factor[:, None, None, None]))

    def __matmul__(self, columns: Tensor) -> Tensor:
        parts = self.slots.split(columns)
        found = [row[-1] @ part for row, part in zip(self.blocks, parts, strict=True)]
        for i, row in enumerate(self.blocks):
            for j, (block, zones) in enumerate(zip(row[:-1], self.slots.zones, strict=False)):
                found[i] += times_upper(block, parts[j])
                found[j] += regrouped(block, zones).mT @ regrouped(parts[i], zones)
        return _joined(found)

    def diagonal(self) -> Tensor:
        """(runs, rows)."""
        return _joined(row[-1].diagonal(dim1=-2, dim2=-1) for row in self.blocks)

    def plus(self, places: Tensor, values: Tensor) -> "Arrow":
        """With (runs, ...) values added at these `Slots.places`. It shares the blocks off the diagonal."""
        own = [row[-1] for row in self.blocks]
        total = _flattened(own).index_add_(1, places.flatten(), values.flatten(1))
        parts = total[:, :-1].split([each.shape[1:].numel() for each in own], 1)
        return self._with_own([part.view(each.shape) for part, each in zip(parts, own, strict=True)])

    def plus_diagonal(self, values: Tensor) -> "Arrow":
        """The same for (runs, rows) more on the diagonal."""
        pairs = zip(self.blocks, self.slots.split(values), strict=True)
        return self._with_own([row[-1] + torch.diag_embed(part) for row, part in pairs])

    def _with_own(self, own: Sequence[Tensor]) -> "Arrow":
        return Arrow(self.slots, [[*row[:-1], each] for row, each in zip(self.blocks, own, strict=True)])


def _flattened(own: Sequence[Tensor]) -> Tensor:
    """(runs, places) the blocks on the diagonal, and a zero."""
    return torch.cat([*(each.flatten(1) for each in own), own[0].new_zeros(len(own[0]), 1)], 1)


@dataclass(frozen=True)
class Jacobian:
    """A meter follows only the zones that hold it: for each tier, (runs, zones, meter slots of a zone, size)."""

    slots: Slots
    tiers: list[Tensor]

    def __sub__(self, other: "Jacobian") -> "Jacobian":
        return Jacobian(self.slots, [ours - theirs for ours, theirs in zip(self.tiers, other.tiers, strict=True)])

    def mapped(self, change: Callable[[int, Tensor], Tensor]) -> "Jacobian":
        """By a function of each tier's number and its (runs, meter slots, size) columns."""
        changed = (change(k, each.flatten(1, 2)).unflatten(1, each.shape[1:3]) for k, each in enumerate(self.tiers))
        return Jacobian(self.slots, list(changed))

    def scaled(self, weight: Tensor) -> "Jacobian":
        """By (runs, meter slots) weights."""
        return self.mapped(lambda _, columns: columns * weight[..., None])

    def block(self, weighted: "Jacobian", i: int, j: int) -> Tensor:
        """One block of `gram`."""
        ours, theirs = self.tiers[i].mT, regrouped(weighted.tiers[j], self.slots.zones[i])
        return symmetric(ours, theirs.mT) if i == j else ours @ theirs

    def gram(self, weighted: "Jacobian") -> Arrow:
        """Jᵀ W J, given W J for symmetric weights."""
        return Arrow.of(self.slots, lambda i, j: self.block(weighted, i, j))

    def gradient(self, columns: Tensor) -> Tensor:
        """Jᵀ times (runs, meter slots, columns)."""
        return _joined(each.mT @ columns.unflatten(1, each.shape[1:3]) for each in self.tiers)

    def moves(self, steps: Tensor) -> Tensor:
        """J times (runs, slots, columns)."""
        first, *rest = (
            (each @ part).flatten(1, 2) for each, part in zip(self.tiers, self.slots.split(steps), strict=True)
        )
        return sum(rest, first)


class Cholesky:
    """Of a positive definite arrow. It keeps each zone's L⁻¹, as a product is faster than a triangular solve."""

    def __init__(self, matrix: Arrow) -> None:
        self.slots, blocks = matrix.slots, [list(row) for row in matrix.blocks]
        for i in reversed(range(len(blocks))):
            row = blocks[i]
            root = torch.linalg.cholesky(row[i])
            unit = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device).expand_as(root)
            row[i] = torch.linalg.solve_triangular(root, unit, upper=False)
            row[:i] = [row[i] @ block for block in row[:i]]
            for j, zones in enumerate(self.slots.zones[:i]):  # the Schur complement, in the zones above
                *upper, own = (regrouped(block, zones).mT for block in row[: j + 1])
                parts = [own] if j else (own.mT.index_select(2, rows).mT for rows in self.slots.used[i].split(_ROWS))
                taken = [*(own @ each.mT for each in upper), reduce(Tensor.add_, (symmetric(x, x) for x in parts))]
                blocks[j] = [block - each for block, each in zip(blocks[j], taken, strict=True)]
        self._inverse, self._cross = [row[-1] for row in blocks], [row[:-1] for row in blocks]

    def solve(self, columns: Tensor) -> Tensor:
        """The inverse times (runs, rows, columns)."""
        parts = self.slots.split(columns)
        for i in reversed(range(len(parts))):
            parts[i] = self._inverse[i] @ parts[i]
            for j, (block, zones) in enumerate(zip(self._cross[i], self.slots.zones, strict=False)):
                parts[j] = parts[j] - regrouped(block, zones).mT @ regrouped(parts[i], zones)
        for i, inverse in enumerate(self._inverse):
            for block, upper in zip(self._cross[i], parts, strict=False):
                parts[i] -= times_upper(block, upper)
            parts[i] = inverse.mT @ parts[i]
        return _joined(parts)

    def _whitened(self, rows: list[Tensor | None], used: Tensor | None = None) -> list[Tensor]:
        """x L⁻ᵀ for rows x that touch one zone in each of the first tiers, as (runs, zones, rows, size) or None.

        In the hub, all rows but the `used` ones are zero.
        """
        found: list[Tensor] = []
        for i in reversed(range(len(rows))):
            inverse, own = self._inverse[i], rows[i]
            for below, done in enumerate(found, i + 1):
                taken = regrouped(done @ self._cross[below][i], inverse.shape[1]).neg_()
                own = taken if own is None else taken.add_(own)
            if own is None:
                own = inverse.mT
            elif i or used is None:
                own = own @ inverse.mT
            else:
                for some in used.split(_ROWS):
                    own.index_copy_(2, some, _times_triangle(own.index_select(2, some), inverse))
            found.insert(0, own)
        return found

    def inverse_at(self, places: Tensor) -> Tensor:
        """(runs, ...) entries of the inverse, at `Slots.places`."""
        own = []
        for i, zones in enumerate(self.slots.zones):
            whitened = self._whitened([None] * (i + 1), self.slots.used[i])
            first, *rest = (symmetric(*[regrouped(each, zones)] * 2) for each in whitened)
            own.append(sum(rest, first))
        return _flattened(own)[:, places]

    def leverage(self, jacobian: Jacobian) -> Tensor:
        """(runs, meter slots) the diagonal of J inverse Jᵀ."""
        first, *rest = (each.square().sum(3).flatten(1) for each in self._whitened(list(jacobian.tiers)))
        return sum(rest, first)
