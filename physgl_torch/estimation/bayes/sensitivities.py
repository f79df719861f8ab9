"""The two factors of the Jacobian, for one item of each group: `left` by meter, and `right` by step."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.arrow import Jacobian
from physgl_torch.estimation.linear_flow import Point
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.sampling import seeded_normal
from physgl_torch.estimation.slots import Slots, tier_of
from physgl_torch.flow.device import tensor

_AT_ONCE, _FEWEST = 1 << 20, 32  # nodes times columns in one adjoint solve, and the fewest columns
_STEADY = 0.1  # the most that sensitivities may change with the signs, as a share of themselves
_RANK, _FAINT = 16, 1e-3  # the most ways in which a branch's meters follow the hub, and the least that counts


class Groups:
    """The items of a group enter as their sum, and its middle one stands for all."""

    def __init__(self, batch: Batch) -> None:
        self.batch, stack = batch, batch.stack
        order = np.argsort(stack.group, kind="stable")
        firsts, starts, counts = np.unique(stack.group[order], return_index=True, return_counts=True)
        self.items = np.sort(order[starts + counts // 2])  # (groups,)
        number = np.zeros(len(order), int)
        number[stack.group[self.items]] = np.arange(len(firsts))
        self.member, self.index = tensor(number[stack.group], batch.device), tensor(self.items, batch.device)
        self.zones, self.zone = batch.topology.zones.counts, stack.zone[self.items]
        self.tier, self.zone_in_tier = tier_of(self.zone, self.zones)
        self.tiers = [np.flatnonzero(self.tier == k) for k in range(len(self.zones))]  # the groups in each
        self._place = np.concatenate(self.tiers).argsort()
        self.rank = self._place - np.cumsum([0, *map(len, self.tiers)])[self.tier]  # among those of its tier

    def total(self, by_item: Tensor) -> Tensor:
        """(runs, groups, ...) from (runs, items, ...)."""
        total = by_item.new_zeros(len(by_item), len(self.items), *by_item.shape[2:])
        return total.index_add_(1, self.member, by_item)

    def joined(self, by_tier: list[Tensor]) -> Tensor:
        """(runs, groups, ...) from the groups of each tier."""
        return torch.cat(by_tier, 1)[:, tensor(self._place, by_tier[0].device)]


def mixed(factor: Tensor, group: Tensor, vectors: Tensor) -> Tensor:
    """(runs, count, columns) from (runs, groups, rows, columns), for (runs, count, rows) vectors at these groups."""
    total = factor.new_zeros(*vectors.shape[:2], factor.shape[3])
    for row in range(factor.shape[2]):
        total.addcmul_(factor[:, :, row].index_select(1, group), vectors[:, :, row, None])
    return total


def _for_sums(point: Point, groups: Groups, tier: int, weights: Tensor) -> Tensor:
    """(runs, a tier's groups, rows, columns) for (runs, meters, columns) weighted sums of the meters' voltages."""
    batch, items = groups.batch, groups.items[groups.tiers[tier]]
    parts = weights.split(max(_AT_ONCE // len(batch.feeder.node_bus), _FEWEST), 2)
    return torch.cat([batch.stack.left(point.adjoint(some), items) for some in parts], 3)


def hub_basis(linear: Linearisation) -> Tensor:
    """(runs, meter slots, columns) orthonormal patterns, which span all that the hub's items do to the meters.

    A branch feels the hub only in the voltages of the bus on which it hangs, and the source moves those in every way.
    So a few patterns serve all its meters, unless one of its own loads is an item of the hub.
    """
    batch = linear.batch
    zones, slots, device = batch.topology.zones, batch.meters, batch.device
    each_meter = np.isin(zones.meter_branch, zones.load_branch[batch.stack.loads_in_hub]) | (not zones.districts)
    own = tensor(np.arange(len(each_meter))[:, None] == np.flatnonzero(each_meter), device).to(linear.values.dtype)
    own = own.expand(len(linear.values), -1, -1)
    if each_meter.all():
        return slots.spread(own)
    patterns = torch.cat([linear.source_turns, *batch.stack.patterns(linear)], 2)
    patterns = patterns / patterns.abs().amax(1, keepdim=True).clamp(min=1e-300)
    patterns = patterns @ seeded_normal(patterns.shape[2], _RANK, device) * tensor(~each_meter[:, None], device)
    branches, branch = np.unique(zones.meter_branch, return_inverse=True)
    by_branch = Slots.of(branch, (len(branches),), device)
    vectors, sizes, _ = torch.linalg.svd(by_branch.split(by_branch.spread(patterns))[0], full_matrices=False)
    kept = sizes > _FAINT * sizes[..., :1]
    vectors, (of, column) = by_branch.pick((vectors * kept[:, :, None]).flatten(1, 2)), kept.any(0).nonzero().unbind(1)
    return slots.spread(torch.cat([own, vectors[..., column] * (tensor(branch, device)[:, None] == of)], 2))


@dataclass(frozen=True)
class Left:
    """At one operating point. For each tier, (runs, its groups, rows, meter slots of a zone)."""

    groups: Groups
    tiers: list[Tensor]

    @classmethod
    def at(cls, point: Point, groups: Groups, basis: Tensor, present: Tensor) -> "Left":
        """`present` is the (runs, meter slots) mask of those that read."""
        tiers = [cls._of_hub(point, groups, basis)]
        tiers += [cls._of_tier(point, groups, tier, draw=0) for tier in range(1, len(groups.zones))]
        if len(tiers) > 1:
            # An item with no meter behind it moves those of its area no more than all the others, through its losses.
            # What it seems to do is then the other areas' doing, and changes with their signs. It counts as unseen.
            own, again = tiers[-1], cls._of_tier(point, groups, len(tiers) - 1, draw=1)
            area = tensor(groups.zone_in_tier[groups.tiers[-1]], own.device)
            read = present.unflatten(1, (groups.zones[-1], -1))[:, area, None]
            size, apart = ((each * read).norm(dim=(2, 3), keepdim=True) for each in (own + again, own - again))
            tiers[-1] = (own + again) / 2 * (apart < _STEADY * size)
        return cls(groups, tiers)

    @staticmethod
    def _of_tier(point: Point, groups: Groups, tier: int, draw: int) -> Tensor:
        """A zone hardly feels the meters of another, so one column serves a meter of each. Their signs are random."""
        slots, zones, own = groups.batch.meters, groups.zones[tier], groups.tiers[tier]
        size, device = slots.count // zones, slots.slot.device
        sign = seeded_normal((draw + 1) * zones, size, device)[-zones:].sign()
        sign *= slots.spread(sign.new_ones(1, len(slots.slot))).view(sign.shape)
        weights = sign.flatten()[slots.slot, None] * (slots.slot[:, None] % size == torch.arange(size, device=device))
        left = _for_sums(point, groups, tier, weights[None])
        return left.mul_(sign[tensor(groups.zone_in_tier[own], device), None])

    @staticmethod
    def _of_hub(point: Point, groups: Groups, basis: Tensor) -> Tensor:
        left = _for_sums(point, groups, 0, groups.batch.meters.pick(basis))
        return (left.flatten(1, 2) @ basis.mT).unflatten(1, left.shape[1:3])

    def moved(self, point: Point, basis: Tensor) -> "Left":
        """At a point nearby. Only near the source, in the hub, does the little that it changes count."""
        return Left(self.groups, [self._of_hub(point, self.groups, basis), *self.tiers[1:]])

    def jacobian(self, slots: Slots, group: np.ndarray, vectors: Tensor) -> Jacobian:
        """vectorsᵀ left, for (runs, count, rows) vectors at these groups, laid out in these slots."""
        tiers, device = [], vectors.device
        for k, (left, start, zones, size) in enumerate(
            zip(self.tiers, slots.starts, slots.zones, slots.sizes, strict=False)
        ):
            own = np.flatnonzero(self.groups.tier[group] == k)
            at = tensor(own, device)
            rows = mixed(left, tensor(self.groups.rank[group[own]], device), vectors[:, at])
            rows = rows.new_zeros(len(rows), zones * size, rows.shape[2]).index_copy_(1, slots.slot[at] - start, rows)
            tiers.append(rows.unflatten(1, (zones, size)).mT.contiguous())
        return Jacobian(slots, tiers)


def right_series(linear: Linearisation, groups: Groups, steps: np.ndarray) -> Tensor:
    """(runs, groups, rows, steps)."""
    points = linear.points(linear.batch.inputs(steps))
    return torch.cat([linear.batch.stack.right(point, groups.items) for point in points], -1)


def mixed_series(
    linear: Linearisation, groups: Groups, steps: np.ndarray, group: np.ndarray, vectors: Tensor
) -> Tensor:
    """(runs, count, steps) in single precision: vectorsᵀ right, for (runs, count, rows) vectors at these groups."""
    used, place = np.unique(group, return_inverse=True)
    at, vectors, done = tensor(place, vectors.device), vectors.float(), 0
    series = vectors.new_empty(*vectors.shape[:2], len(steps))
    for point in linear.points(linear.batch.inputs(steps)):
        right = linear.batch.stack.right(point, groups.items[used], torch.float32)
        series[..., done : done + right.shape[3]] = mixed(right, at, vectors)
        done += right.shape[3]
    return series
