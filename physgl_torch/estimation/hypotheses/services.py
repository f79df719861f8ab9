"""Each customer's recorded service transformer, what would have to move to another, and which others are near."""

import numpy as np

from physgl_torch.estimation.topology import topology_of
from physgl_torch.feeder.graph import buses_of
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.windings import transformer_nodes

_BY_WIRE, _BY_AIR = 8, 3  # candidates: the nearest along the feeder, and on the map
_SAME_VOLTS = 0.1  # as a logarithm


class Services:
    """Arrays go by load, with −1 for none, or by transformer."""

    def __init__(self, feeder: Feeder) -> None:
        topology, self.parts = topology_of(feeder), transformer_nodes(feeder)[0]
        secondary, number = topology.far_bus[self.parts], {part: k for k, part in enumerate(self.parts.tolist())}
        at_bus = np.split(np.argsort(feeder.node_bus, kind="stable"), np.bincount(feeder.node_bus).cumsum())
        self.nodes = [at_bus[bus] for bus in secondary]  # of each secondary
        self.start = feeder.node_bus[[load.ports.max() for load in feeder.loads]]  # the bus that it would leave
        fed = topology.below(self.start)[topology.far_bus]
        self.unit, self.line = np.full((2, len(self.start)), -1)
        self.movable = np.zeros(len(self.start), bool)
        for k, bus in enumerate(self.start.tolist()):
            path = topology.path(bus)
            self.unit[k] = next((number[part] for part in path if part in number), -1)
            if self.unit[k] >= 0 and feeder.loads[k].is_customer:
                if path[0] < len(feeder.lines) and fed[path[0]] == 1:
                    self.line[k], self.start[k] = path[0], topology.near_bus(path[0])
                self.movable[k] = len(at_bus[self.start[k]]) == len(self.nodes[self.unit[k]])
        xy = feeder.bus_xy[[topology.near_bus(part) for part in self.parts]]
        self.candidates = _candidates(feeder, secondary, self.nodes, xy)  # (transformers, candidates), itself first


def _candidates(feeder: Feeder, secondary: np.ndarray, nodes: list[np.ndarray], xy: np.ndarray) -> np.ndarray:
    """The nearest of each one's kind. Where there are too few, it stands in itself."""
    volts = np.log([np.abs(feeder.no_load_volts[own]).max() for own in nodes])
    count, neighbours = np.array([len(own) for own in nodes]), [set[int]() for _ in feeder.bus_names]
    for first, *others in filter(None, buses_of(feeder)):
        neighbours[first].update(others)
        for other in others:
            neighbours[other].add(first)
    units_at: dict[int, list[int]] = {}
    for k, bus in enumerate(secondary.tolist()):
        units_at.setdefault(bus, []).append(k)
    found = np.arange(len(nodes))[:, None].repeat(1 + _BY_WIRE + _BY_AIR, 1)
    for k, bus in enumerate(secondary.tolist()):
        alike = (count == count[k]) & (np.abs(volts - volts[k]) < _SAME_VOLTS)
        alike[k] = False
        by_wire, ring, seen, wanted = list[int](), {bus}, {bus}, min(alike.sum(), _BY_WIRE)
        while ring and len(by_wire) < wanted:
            by_wire += sorted(unit for each in ring for unit in units_at.get(each, ()) if alike[unit])
            ring = {other for each in ring for other in neighbours[each]} - seen
            seen |= ring
        distance = np.hypot(*(xy - xy[k]).T)
        placed = np.flatnonzero(alike & np.isfinite(distance))
        by_air = placed[np.argsort(distance[placed], kind="stable")[:_BY_AIR]]
        found[k, 1:][: len(by_wire[:_BY_WIRE])], found[k, 1 + _BY_WIRE :][: len(by_air)] = by_wire[:_BY_WIRE], by_air
    return found
