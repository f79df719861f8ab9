"""The few combinations of line parameters that the readings can see.

Lines in series show up only as their sum, and most lines of a large feeder are too short, or too lightly loaded,
to show at all. So lines are grouped, each group's sum is split into directions ranked by what the readings say of
them beyond the prior, and the best are kept. On a small feeder that loses nothing.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.blocks import Blocks
from physgl_torch.feeder.graph import bus_tree
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor

_IN_SERIES = 1e-4  # squared relative difference of currents and sensitivities below which two lines are one
_FURTHEST = 0.1  # the same, above which they are never grouped
_UNSEEN = 1e-3  # information, relative to the prior's, below which a direction is dropped
_WORTHWHILE, _SEEN, _WELL_SEEN = 0.3, 1.0, 10.0
_ROOM, _MOST_ROOM, _TRUNK = 2000, 5000, 600  # directions


def direction_limits(feeder: Feeder, asked: int | None) -> tuple[int, int]:
    """The room that there always is, and that to which it may grow: for each load's service line, and the trunk.

    Time grows with the cube of the directions, so more are taken only if the readings see them.
    """
    return (asked, asked) if asked else (_ROOM, min(max(len(feeder.loads) + _TRUNK, _ROOM), _MOST_ROOM))


@dataclass(frozen=True)
class Directions:
    """Coordinates y = Σ_lines dual @ (row − record), each of prior variance about 1."""

    count: int
    left_out: int  # directions that the readings would determine well, but for which there was no room
    swamping: float  # their errors act as noise, so the meters' variance is to be taken so many times; 1 if none
    group: np.ndarray  # (lines,) the first line of each line's group
    index: Tensor  # (lines, most in a group) the coordinates of its group; `count` in the padding
    dual: Tensor  # (lines, most in a group, width)
    # The same shape: a unit step in each coordinate, put on the group's largest line alone. Gradient and curvature
    # must be of one and the same line: the least difference, times a large residual, swamps the weak directions.
    primal: Tensor
    # A unit step in a coordinate moves the meters by a sum of terms (leftᵀ a)(rightᵀ I), at that line.
    term_of: Tensor  # (terms,) coordinate
    term_line: Tensor  # (terms,)
    left: Tensor  # (terms, 2 conductors)
    right: Tensor

    def total(self, by_line: Tensor) -> Tensor:
        """Sum (lines, most in a group, ...) into (count, ...)."""
        total = by_line.new_zeros(self.count + 1, *by_line.shape[2:])
        return total.index_add_(0, self.index.flatten(), by_line.flatten(0, 1))[:-1]

    def coordinates(self, rows: Tensor) -> Tensor:
        """(count,) for a (lines, width) change."""
        return self.total((self.dual @ rows[..., None])[..., 0])

    def gradient(self, rows: Tensor) -> Tensor:
        """(count,) for a (lines, width) gradient."""
        return self.total((self.primal @ rows[..., None])[..., 0])


def line_parents(feeder: Feeder) -> tuple[list[int], list[int]]:
    """Lines from the source outwards, and for each the nearest line upstream on the same phases, or -1."""
    order, parent = bus_tree(feeder)
    rank = np.argsort(order)
    ends = [sorted(feeder.node_bus[line.nodes.max(1)].tolist(), key=rank.__getitem__) for line in feeder.lines]
    phases = [feeder.node_phase[line.nodes[0]].tolist() for line in feeder.lines]
    feeding = np.full(len(order), -1)
    for k, (near, far) in enumerate(ends):
        if parent[far] == near:
            feeding[far] = k
    for bus in order[1:]:
        if feeding[bus] < 0:
            feeding[bus] = feeding[parent[bus]]
    above = [int(feeding[near]) for near, _ in ends]
    above = [up if up >= 0 and phases[up] == phases[k] else -1 for k, up in enumerate(above)]
    return sorted(range(len(ends)), key=lambda k: rank[ends[k][1]]), above


def _group(tree: tuple[list[int], list[int]], sketches: list[np.ndarray], seen: np.ndarray, limit: float) -> np.ndarray:
    """A line joins the group upstream while the information that tells it from the group's first is within limit."""
    order, above = tree
    norms = [np.square(sketch).sum(1) + 1e-300 for sketch in sketches]
    group, gathered = np.arange(len(above)), np.zeros(len(above))
    for line in order:
        if above[line] < 0:
            continue
        first = group[above[line]]
        apart = sum(
            (norm[line] + norm[first] - 2 * abs(sketch[line] @ sketch[first])) / norm[first]
            for sketch, norm in zip(sketches, norms, strict=True)
        )
        if apart < _IN_SERIES or (apart < _FURTHEST and gathered[first] + apart * seen[line] < limit):
            group[line] = first
            gathered[first] += apart * seen[line]
    return group


def _roots(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """R with R Rᵀ = matrix, and the pseudo-inverse of Rᵀ."""
    values, vectors = torch.linalg.eigh(matrices)
    real = values > 1e-12 * values[..., -1:]
    root = torch.where(real, values, 1.0).sqrt()[..., None, :]
    return vectors * root * real[..., None, :], vectors / root * real[..., None, :]


def choose_directions(
    blocks: Blocks, tree: tuple[list[int], list[int]], prior: Tensor, a: Tensor, current: Tensor, room: tuple[int, int]
) -> Directions:
    """The best directions, as many as `direction_limits` has room for.

    `prior` is (lines, width, width) covariance. `a` and `current` are (lines, 2 conductors, columns) sketches:
    their products with their own transposes are those of the whitened sensitivities and the centred currents.
    """
    device, unit = prior.device, blocks.real_forms()
    gram_a, gram_i = a @ a.mT, current @ current.mT
    curvature = (gram_a[:, None] @ unit @ gram_i[:, None]).flatten(2) @ unit.flatten(1).T
    seen = (curvature * prior).sum((1, 2)).cpu().numpy()
    size = prior.diagonal(dim1=1, dim2=2).sum(1)
    sketches = [each[..., :: max(each.shape[-1] // 32, 1)].flatten(1).cpu().numpy() for each in (a, current)]

    for limit in (0.0, 0.1, 0.5, 2.0, 8.0):
        first = _group(tree, sketches, seen, limit)
        member = tensor(np.unique(first, return_inverse=True)[1], device)
        by_size = np.lexsort((-size.cpu().numpy(), first))
        largest = tensor(by_size[np.unique(first[by_size], return_index=True)[1]], device)
        root, inverse = _roots(prior.new_zeros(len(largest), *prior.shape[1:]).index_add_(0, member, prior))
        information, rotation = torch.linalg.eigh(root.mT @ curvature[largest] @ root)
        most = int(np.clip(int((information > _SEEN).sum()) + _TRUNK, *room))
        if (information > (_WORTHWHILE if limit else _UNSEEN)).sum() <= most:
            break
    information, rotation = information.flip(1), rotation.flip(2)
    ranked = information.flatten().sort(descending=True).values
    cut = max(float(ranked[most]) if len(ranked) > most else 0, _UNSEEN)
    keep = information > cut
    count, widest = int(keep.sum()), max(int(keep.sum(1).max()), 1)
    index = torch.where(keep, keep.flatten().cumsum(0).view_as(keep) - 1, count)[:, :widest]
    primal, dual = (((side @ rotation).mT * keep[..., None])[:, :widest] for side in (root, inverse))
    stands_for_group = torch.zeros_like(size).index_fill_(0, largest, 1)

    owner, place = keep.nonzero().T
    line = largest[owner]
    step = (primal[owner, place] @ unit.flatten(1)).view(count, *unit.shape[1:])
    root_i, inverse_i = (side[owner] for side in _roots(gram_i[largest]))
    energy, mix = torch.linalg.eigh((step @ root_i).mT @ gram_a[line] @ (step @ root_i))
    ranked = energy.flatten().sort(descending=True).values
    faintest = max(float(ranked[3 * most]) if len(ranked) > 3 * most else 0, _UNSEEN / 2)
    term_of, term = ((energy > faintest) | (energy == energy[:, -1:])).nonzero().T
    return Directions(
        count=count,
        left_out=int((~keep & (information > _WELL_SEEN)).sum()),
        swamping=max(cut / _WELL_SEEN, 1.0),
        group=first,
        index=index[member],
        dual=dual[member],
        primal=primal[member] * stands_for_group[:, None, None],
        term_of=term_of,
        term_line=line[term_of],
        left=(step @ root_i @ mix)[term_of, :, term],
        right=(inverse_i @ mix)[term_of, :, term],
    )
