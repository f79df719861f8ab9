"""The combinations of values that the readings can see.

Most entries of a large feeder are too small, or too lightly loaded, to show at all. So each group's values are split
into directions ranked by what the readings say of them beyond the prior, and the best are kept.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.estimation.bayes.sensitivities import Groups
from physgl_torch.estimation.slots import Slots
from physgl_torch.flow.device import tensor

UNSEEN = 1e-2  # information, relative to the prior's, below which a direction is dropped
_WELL_SEEN = 10.0
HUB_ROOM = 1000  # directions; time grows with their cube. Those of the other zones cost little, and have no limit.


@dataclass(frozen=True)
class Directions:
    """Coordinates y = dual @ (a group's change of values), each of prior variance about 1.

    A batch has the slots that any of its runs needs. In a run that does not, `primal` and `dual` are zero.
    """

    groups: Groups
    slots: Slots
    group: np.ndarray  # (directions,)
    index: Tensor  # (groups, most in a group) each one's slot; one past the last in the padding
    kept: Tensor  # (runs, groups, most in a group)
    primal: Tensor  # (runs, groups, most in a group, width) a unit step in each
    dual: Tensor
    left_out: Tensor  # (runs,) directions that the readings would determine well, but for which there was no room
    swamping: Tensor  # (runs,) their errors act as noise, which is to be taken so many times; 1 if there are none

    def flat(self, by_group: Tensor) -> Tensor:
        """(runs, slots, ...) from (runs, groups, most in a group, ...)."""
        total = by_group.new_zeros(len(by_group), self.slots.count + 1, *by_group.shape[3:])
        return total.index_add_(1, self.index.flatten(), by_group.flatten(1, 2))[:, :-1]

    def grouped(self, flat: Tensor) -> Tensor:
        """The reverse, for (runs, slots, columns)."""
        return pad(flat, (0, 0, 0, 1))[:, self.index]

    def coordinates(self, change: Tensor) -> Tensor:
        """(runs, groups, most in a group, 1) for a (runs, items, width) change."""
        return self.dual @ self.groups.total(change)[..., None]

    def gradient(self, of_values: Tensor) -> Tensor:
        """(runs, slots, 1). It must be of the same item as the Hessian, or its error swamps the weak directions."""
        return self.flat(self.primal @ of_values[:, self.groups.index, :, None])


def choose_directions(groups: Groups, prior: Tensor, hessian: Tensor, most: int | None) -> Directions:
    """From each group's (runs, groups, width, width) prior covariance and Hessian; `most` limits their number."""
    scale = prior.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    per_scale = torch.where(scale > 0, 1 / scale, 0.0)
    sizes, vectors = torch.linalg.eigh(prior * per_scale * per_scale.mT)
    real = (sizes > 1e-10)[..., None, :]
    sizes = sizes.clamp(min=1e-10).sqrt()[..., None, :]
    root, inverse = scale * vectors * sizes * real, per_scale * vectors / sizes * real
    information, rotation = (each.flip(-1) for each in torch.linalg.eigh(root.mT @ hessian @ root))

    limited = tensor((groups.tier == 0) | (most is not None), prior.device)[:, None]
    ranked = pad((information * limited).flatten(1).sort(descending=True).values, (0, 1))
    cut = ranked[:, min(most or HUB_ROOM, ranked.shape[1] - 1)]
    kept = information > (cut[:, None, None] * limited).clamp(min=UNSEEN)
    group, place = np.nonzero(kept.any(0).cpu().numpy())
    slots, widest = Slots.of(groups.zone[group], groups.zones, prior.device), int(place.max(initial=0)) + 1
    index = torch.full((len(groups.items), widest), slots.count, device=prior.device)
    index[tensor(group, prior.device), tensor(place, prior.device)] = slots.slot
    primal, dual = (((side @ rotation).mT * kept[..., None])[:, :, :widest] for side in (root, inverse))
    left_out = (~kept & (information > _WELL_SEEN)).sum((1, 2))
    return Directions(
        groups, slots, group, index, kept[..., :widest], primal, dual, left_out, (cut / _WELL_SEEN).clamp(min=1)
    )
