"""The network's admittance matrix, factorised once for all time steps.

With i for an area's interior and h for its hub nodes, injections f give the voltages

    hub:       v_h = S⁻¹ Σ_areas (f_h − Y_hi Y_ii⁻¹ f_i),   S = Σ_areas (Y_hh − Y_hi Y_ii⁻¹ Y_ih)
    interior:  v_i = Y_ii⁻¹ (f_i − Y_ih v_h)

Tensors are (runs, areas, rows, columns). The factorisation is in double precision whatever the model's type,
because a switch and a magnetising branch lie twelve orders of magnitude apart.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.flow.areas import Areas, Slots
from physgl_torch.flow.clusters import ClusterInverse, invert
from physgl_torch.flow.hub import Hub, Moved


def across(node_rows: Tensor, high: Tensor, low: Tensor) -> Tensor:
    """Differences between rows of a (runs, areas, nodes, columns) tensor, as (runs, pairs, columns)."""
    flat = node_rows.flatten(1, 2)
    return flat.index_select(1, high).sub_(flat.index_select(1, low))


def at_slots(node_rows: Tensor, slots: Slots) -> Tensor:
    """The same across slots, as (runs, areas, slots, columns)."""
    return across(node_rows, slots.high, slots.low).unflatten(1, (-1, slots.per_area))


@dataclass(frozen=True)
class Factors:
    """The terms of the two equations above."""

    inner: Tensor  # (.., nodes, nodes) Y_ii⁻¹, zero elsewhere
    outward: Tensor  # (.., nodes, hub slots) from hub voltages to the area's voltages
    inward: Tensor  # (.., hub slots, nodes) from the area's injections to the hub's
    hub: Hub

    @classmethod
    def of(cls, areas: Areas, y_lines: Tensor, y_change: Tensor | None) -> "Factors":
        """Factorise for (runs, lines, conductors, conductors) series admittances, and a change of the transformers'."""
        runs, n, hub = len(y_lines), areas.interior, areas.hub_nodes
        series = y_lines.flatten(1).index_select(1, areas.stamp_source).mul_(areas.stamp_sign)
        y = areas.y_fixed.flatten().repeat(runs, 1).index_add_(1, areas.stamp_target, series)
        if y_change is not None:
            place, size = areas.transformer_place, areas.y_fixed.shape[-1]
            y.index_add_(1, (place[:, :, None] * size + place[:, None, :] % size).flatten(), y_change.flatten(1))
        y = y.unflatten(1, areas.y_fixed.shape)
        slots = y.shape[-1] - n - 1
        inner = invert(y[..., :n, :n].flatten(0, 1)).unflatten(0, (runs, -1))
        outward, inward = -(inner @ y[..., :n, n:-1]), -(y[..., n:-1, :n] @ inner)

        source = torch.eye(hub + 1, 3, dtype=y.dtype, device=y.device).expand(runs, -1, -1)
        schur = y.new_zeros(runs, hub + 1, hub + 1)
        hub_z: Tensor | ClusterInverse = schur
        if hub > 3:
            blocks = y[..., n:-1, n:-1] + y[..., n:-1, :n] @ outward
            target = (areas.hub_of[:, :, None] * (hub + 1) + areas.hub_of[:, None, :]).flatten()
            schur.flatten(1).index_add_(1, target, blocks.flatten(1))
            if areas.clusters is None:
                hub_z = pad(invert(schur[:, 3:-1, 3:-1]), (3, 1, 3, 1))
            else:
                hub_z = ClusterInverse.of(areas.clusters, schur)

        same = torch.eye(slots + 1, slots, dtype=y.dtype, device=y.device).expand(*y.shape[:2], -1, -1)
        return cls(
            inner=pad(inner, (0, slots + 1, 0, slots + 1)),
            outward=torch.cat([outward, same], -2),
            inward=torch.cat([inward, same.mT], -1),
            hub=Hub(hub_z, source - hub_z @ schur[:, :, :3]),
        )

    def hub_at(self, areas: Areas, positions: Tensor | None) -> Hub:
        """For (runs, steps, controls) positions; or, without them, for any steps. Only controls that move count."""
        if positions is None or not len(control := (positions != areas.control_start).any(1).any(0).nonzero()[:, 0]):
            return self.hub
        nodes, place = areas.control_hub[control].unique(return_inverse=True)
        size = len(nodes)
        blocks = areas.control_change[control, (positions - areas.control_lowest)[..., control]]  # (.., controls, n, n)
        target = (place[:, :, None] * size + place[:, None]).flatten()
        change = blocks.new_zeros(*blocks.shape[:2], size * size).index_add_(2, target, blocks.flatten(2))
        change = change.unflatten(2, (size, size))
        unit = (torch.arange(areas.hub_nodes + 1, device=nodes.device)[:, None] == nodes).to(change.dtype)
        columns, rows = (z @ unit.expand(len(change), -1, -1) for z in (self.hub.z, self.hub.z.mT))
        loop = change @ columns[:, None, nodes]
        loop.diagonal(dim1=-2, dim2=-1).add_(1)
        return replace(self.hub, moved=Moved(nodes, invert(loop.flatten(0, 1)).view_as(loop) @ change, columns, rows))
