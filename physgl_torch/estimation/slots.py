"""Things that lie in nested zones, laid out so that each tier of zones is one batch of equal blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from physgl_torch.flow.device import tensor


def tier_of(zone: np.ndarray, zones: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The tier of each of these zones, and its number within that tier. Zones are numbered tier by tier."""
    firsts = np.cumsum([0, *zones])
    tier = np.searchsorted(firsts, zone, side="right") - 1
    return tier, zone - firsts[tier]


def regrouped(blocks: Tensor, zones: int) -> Tensor:
    """(runs, any zones, rows, columns) with the same rows in so many zones of another tier."""
    runs, count, rows, columns = blocks.shape
    return blocks.reshape(runs, zones, count * rows // zones, columns)


@dataclass(frozen=True)
class Slots:
    """One row, tier by tier and zone by zone, with each zone padded to the largest of its tier.

    Each zone of a tier holds equally many consecutive zones of the next.
    """

    slot: Tensor  # (things,)
    zones: tuple[int, ...]  # in each tier
    sizes: tuple[int, ...]  # of a zone of each tier

    @classmethod
    def of(cls, zone: np.ndarray, zones: tuple[int, ...], device: torch.device) -> "Slots":
        """For things in these zones."""
        counts = np.bincount(zone, minlength=sum(zones))
        place = np.argsort(np.argsort(zone, kind="stable")) - (counts.cumsum() - counts)[zone]
        sizes = tuple(int(each.max()) for each in np.split(counts, np.cumsum(zones)[:-1]))
        padded = np.repeat(sizes, zones)
        return cls(tensor((padded.cumsum() - padded)[zone] + place, device), zones, sizes)

    @cached_property
    def starts(self) -> list[int]:
        """The first slot of each tier, and one past the last."""
        return [0, *accumulate(count * size for count, size in zip(self.zones, self.sizes, strict=True))]

    @property
    def count(self) -> int:
        """With the padding."""
        return self.starts[-1]

    @property
    def areas(self) -> int:
        """The zones of the last tier."""
        return self.zones[-1]

    def spread(self, values: Tensor, padding: float = 0.0) -> Tensor:
        """(runs, things, ...) to (runs, slots, ...)."""
        return values.new_full((len(values), self.count, *values.shape[2:]), padding).index_copy_(1, self.slot, values)

    def pick(self, values: Tensor) -> Tensor:
        """The reverse of `spread`."""
        return values.index_select(1, self.slot)

    def split(self, values: Tensor) -> list[Tensor]:
        """(runs, slots, ...) as a (runs, zones, size, ...) view of each tier."""
        tiers = zip(self.starts, self.zones, self.sizes, strict=False)
        return [values.narrow(1, start, count * size).unflatten(1, (count, size)) for start, count, size in tiers]

    @cached_property
    def used(self) -> list[Tensor]:
        """Each tier's slots without the padding, which can be half of the work in a product with the hub."""
        slot = self.slot.sort().values
        return [slot[(start <= slot) & (slot < stop)] - start for start, stop in pairwise(self.starts)]

    def places(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Where these entries of one zone lie among all zones' square blocks, flattened; one past them if nowhere."""
        tiers = list(zip(self.starts, self.zones, self.sizes, strict=False))
        end = sum(count * size**2 for _, count, size in tiers)
        place, first = torch.full_like(rows + columns, end), 0
        for start, count, size in tiers:
            place = torch.where(rows >= start, first + (rows - start) * size + (columns - start) % max(size, 1), place)
            first += count * size**2
        return torch.where(torch.maximum(rows, columns) < self.count, place, end)
