"""A feeder cut into areas, so that its admittance matrix becomes a batch of small dense blocks and one hub.

Every line and element lies in one area. A node that several areas share is a hub node, and so are the
nodes of the source and of controls. An area numbers its nodes [interior | hub | ground], each part padded
to the longest among the areas.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from physgl_torch.feeder.graph import bus_tree
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.blocks import Blocks
from physgl_torch.flow.clusters import LARGEST_BLOCK, Clusters
from physgl_torch.flow.device import tensor
from physgl_torch.flow.pairs import Pairs, Rows
from physgl_torch.flow.terminals import conductor_nodes, fixed_stamps, series_stamps
from physgl_torch.flow.windings import transformer_nodes

_HUB_NODES_PER_AREA = 9
_MOST_DENSE = 160  # pairs
_Size = tuple[int, int, int]  # of a subtree: its nodes, ports and hub nodes

_NODES_PER_PORT = 3.75  # an area has room for at least so many


@dataclass(frozen=True)
class Slots:
    """Node pairs, laid out area by area. Padding slots join ground to ground."""

    high: Tensor  # (areas * slots,) index into the areas' flattened nodes
    low: Tensor
    per_area: int


@dataclass(frozen=True)
class Areas:
    """Index tables of the cut feeder."""

    interior: int
    hub_nodes: int  # the source's three come first
    hub_of: Tensor  # (areas, hub slots) hub node; `hub_nodes` in the padding
    clusters: Clusters | None  # of a large hub
    y_fixed: Tensor  # (areas, nodes, nodes)
    stamp_target: Tensor  # (stamps,) into the flattened y_fixed
    stamp_source: Tensor  # (stamps,) into the flattened line admittances
    stamp_sign: Tensor
    pairs: Slots
    port_slot: Tensor  # (ports,) among those
    blocks: Blocks
    rows: Rows  # in the order of the blocks
    pair_row: Tensor  # (pairs,) among those
    is_dense: bool  # whether one matrix of all pairs is faster than the blocks
    dense_rows: Rows  # in the pairs' own order
    line_high: Tensor  # (lines * conductors,) index into the areas' flattened nodes
    line_low: Tensor
    node_place: Tensor  # (nodes,) the same
    transformer_place: Tensor  # (transformers, terminals) the same
    control_hub: Tensor  # (controls, n) hub nodes
    control_change: Tensor  # (controls, positions, n, n) siemens, padded with zeros
    control_lowest: Tensor  # (controls,)
    control_start: Tensor

    @classmethod
    def of(cls, feeder: Feeder) -> "Areas":
        """Cut a feeder. The tables are on the CPU."""
        by_name = {element.name: element for element in feeder.elements}
        controlled = [by_name[control.name].nodes.ravel() for control in feeder.controls]
        pinned = np.concatenate([feeder.source_nodes, *controlled])
        pairs = Pairs.of(feeder)
        places = _Places(feeder, pairs.nodes, pinned[pinned >= 0])
        count, size = places.count, places.size

        y_fixed = np.zeros((count * size, size), complex)
        part, row, col, value = fixed_stamps(feeder)
        area = places.part_area[part]
        np.add.at(y_fixed, (places.find(area, row), places.find(area, col) % size), value)
        y_fixed = y_fixed.reshape(count, size, size)
        spare_area, spare = np.nonzero(np.arange(places.interior) >= places.interior_counts[:, None])
        y_fixed[spare_area, spare, spare] = 1

        line, row, col, source, sign = series_stamps(feeder)
        area = places.part_area[line]
        ends = places.find(places.part_area[: len(feeder.lines), None, None], conductor_nodes(feeder))
        wound, terminals = transformer_nodes(feeder)
        pair_area = places.bus_area[feeder.node_bus[pairs.nodes.max(1)]]
        rank, blocks = _rank_within(pair_area), Blocks.of(pair_area, places.hub_of, places.hub_nodes)
        pair_row = blocks.area_drive.numpy()[pair_area, rank]

        width = max(map(len, controlled), default=0)
        reach = max((len(control.y_change_siemens) for control in feeder.controls), default=0)
        control_hub = np.full((len(controlled), width), places.hub_nodes)
        change = np.zeros((len(controlled), reach, width, width), complex)
        for k, (control, nodes) in enumerate(zip(feeder.controls, controlled, strict=True)):
            control_hub[k, : len(nodes)] = places.hub_number[nodes]
            change[k, : len(control.y_change_siemens), : len(nodes), : len(nodes)] = control.y_change_siemens
        return cls(
            interior=places.interior,
            hub_nodes=places.hub_nodes,
            hub_of=tensor(places.hub_of),
            clusters=Clusters.of(places.hub_of, places.hub_nodes),
            y_fixed=tensor(y_fixed),
            stamp_target=tensor(places.find(area, row) * size + places.find(area, col) % size),
            stamp_source=tensor(source),
            stamp_sign=tensor(sign),
            pairs=places.slots(pairs.nodes, pair_area, rank),
            port_slot=tensor((pair_area * (rank.max() + 1) + rank)[: len(pairs.nominal_volts)]),
            blocks=blocks,
            rows=pairs.rows(pair_row, sum(count * n for count, n, _ in blocks.shapes)),
            pair_row=tensor(pair_row),
            is_dense=len(rank) <= _MOST_DENSE and len(rank) ** 2 <= blocks.work + places.hub_nodes**2,
            dense_rows=pairs.rows(),
            line_high=tensor(ends[..., 0].ravel()),
            line_low=tensor(ends[..., 1].ravel()),
            node_place=tensor(places.find(places.bus_area[feeder.node_bus], np.arange(len(feeder.node_bus)))),
            transformer_place=tensor(places.find(places.part_area[wound, None], terminals)),
            control_hub=tensor(control_hub),
            control_change=tensor(change),
            control_lowest=tensor(np.array([control.lowest for control in feeder.controls], int)),
            control_start=tensor(np.array([control.start for control in feeder.controls], int)),
        )


def _rank_within(group: np.ndarray) -> np.ndarray:
    """How many earlier items belong to the same group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


class _Places:
    """Where each node lies in each area that touches it."""

    def __init__(self, feeder: Feeder, pairs: np.ndarray, pinned: np.ndarray) -> None:
        self.node_bus, nodes = feeder.node_bus, len(feeder.node_bus)
        part_nodes = [part.nodes.ravel() for part in feeder.parts]
        part, node = np.arange(len(part_nodes)).repeat(list(map(len, part_nodes))), np.concatenate(part_nodes)
        part, node = part[node >= 0], node[node >= 0]
        owner, self.bus_area = _cut(feeder, part, node, pairs, pinned)
        self.part_area = self.bus_area[owner]
        self.count = int(self.bus_area.max()) + 1

        # An area holds the nodes of its own buses, and those that its parts reach at other buses.
        area = np.concatenate([self.bus_area[feeder.node_bus], self.part_area[part]])
        self.keys = np.unique(area * nodes + np.concatenate([np.arange(nodes), node]))
        area, node = np.divmod(self.keys, nodes)
        in_hub = np.bincount(node) > 1
        in_hub[pinned] = True
        hub = np.concatenate([feeder.source_nodes, np.setdiff1d(np.flatnonzero(in_hub), feeder.source_nodes)])
        self.hub_nodes = len(hub)
        self.hub_number = np.full(nodes + 1, len(hub))
        self.hub_number[hub] = np.arange(len(hub))

        shared = in_hub[node]
        rank = _rank_within(2 * area + shared)
        self.interior_counts = np.bincount(area[~shared], minlength=self.count)
        self.interior = max(int(self.interior_counts.max()), 1)
        self.hub_of = np.full((self.count, rank[shared].max() + 1), len(hub))
        self.hub_of[area[shared], rank[shared]] = self.hub_number[node[shared]]
        self.size = self.interior + self.hub_of.shape[1] + 1
        self.local = rank + shared * self.interior
        self.home = np.full(nodes + 1, self.size - 1)  # of ground, and of the nodes that one area has to itself
        self.home[node] = np.where(shared, -1, self.local)

    def find(self, area: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Index into the areas' flattened nodes."""
        area, node = np.broadcast_arrays(area, node)
        local = self.home[node]
        shared = local < 0
        local[shared] = self.local[np.searchsorted(self.keys, area[shared] * len(self.node_bus) + node[shared])]
        return area * self.size + local

    def slots(self, pairs: np.ndarray, area: np.ndarray, rank: np.ndarray) -> Slots:
        """Lay out (pairs, 2) nodes, each pair at this rank in this area."""
        per_area = int(rank.max(initial=0)) + 1
        ends = np.repeat(np.arange(1, self.count + 1) * self.size - 1, per_area)[:, None].repeat(2, 1)
        ends[area * per_area + rank] = self.find(area[:, None], pairs)
        return Slots(tensor(ends[:, 0]), tensor(ends[:, 1]), per_area)


def _plus(one: _Size, other: _Size) -> _Size:
    return one[0] + other[0], one[1] + other[1], one[2] + other[2]


def _cut(
    feeder: Feeder, part: np.ndarray, node: np.ndarray, pairs: np.ndarray, pinned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bus that owns each part (the furthest from the source), and the area of each bus.

    Each `part`, in rising order, touches the `node` beside it.
    Subtrees grow from the leaves, and are closed as areas when they reach a limit on nodes, ports or hub nodes.
    """
    buses, touched = len(feeder.bus_names), feeder.node_bus[node]
    first = touched[np.searchsorted(part, part)]
    links = np.unique((first * buses + touched)[first != touched])
    order, parent = bus_tree(feeder, np.stack(np.divmod(links, buses), 1).tolist())
    depth, deepest = np.zeros(buses, int), np.zeros(len(feeder.parts), int)
    depth[order] = np.arange(len(order))
    np.maximum.at(deepest, part, depth[touched])
    owner = order[deepest]
    if len(feeder.node_bus) <= LARGEST_BLOCK:
        return owner, np.zeros(buses, int)

    nodes = np.bincount(feeder.node_bus, minlength=buses).tolist()
    ports = np.bincount(feeder.node_bus[pairs.max(1)], minlength=buses).tolist()
    shared = np.bincount(feeder.node_bus[np.unique(pinned)], minlength=buses).tolist()
    # Work per step is about ports * most_ports in the areas and (ports / most_ports)² in the hub: this balances them.
    most_ports = max((12 * sum(ports)) ** (1 / 3), 13)
    most_nodes = min(max(_NODES_PER_PORT * most_ports, (20 * sum(nodes)) ** (1 / 3)), LARGEST_BLOCK - 8)

    def fill(size: _Size) -> float:
        return max(size[0] / most_nodes, size[1] / most_ports, size[2] / _HUB_NODES_PER_AREA)

    joins = list(range(buses))  # the bus whose area each bus joins; itself, for the head of an area
    waiting: list[list[tuple[float, int, _Size]]] = [[] for _ in range(buses)]
    for bus, above in zip(order[::-1].tolist(), parent[order[::-1]].tolist(), strict=True):
        size = nodes[bus], ports[bus], shared[bus]
        closed: tuple[_Size, int] | None = None
        apart = 0  # nodes of the branches that do not join, which make this bus's own hub nodes
        for _, child, branch in sorted(waiting[bus]):
            # A one-phase lateral meets the hub at one node, so it is cheaper alone than with a trunk's six.
            lateral = nodes[child] == 1 < nodes[bus] and branch[1] >= most_ports / 4
            if not lateral and fill(more := _plus(size, branch)) <= 1:
                size, joins[child] = more, bus
                continue
            apart += nodes[child]
            if closed and fill(more := _plus(closed[0], branch)) <= 1:
                closed, joins[child] = (more, closed[1]), closed[1]
            else:
                closed = (branch, child)
        if apart:
            size = _plus(size, (0, 0, min(nodes[bus] - shared[bus], apart)))
        if above >= 0:
            waiting[above].append((fill(size), bus, size))
    head = np.array(joins)
    while (head[head] != head).any():
        head = head[head]
    return owner, np.unique(head, return_inverse=True)[1]
