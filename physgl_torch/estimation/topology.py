"""What the feeder's tree says before any reading: what each part feeds, and the lines that lie in series."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from physgl_torch.estimation.zones import HUB, Zones
from physgl_torch.feeder.graph import bus_tree, buses_of
from physgl_torch.feeder.network import Element, Feeder
from physgl_torch.flow.windings import transformer_nodes

_LARGE_LOAD = 0.01  # of the feeder's load
_MOST_GROUPS = 400  # in the hub
_TAPPED = (0.0, 0.02, 0.05, 0.1, 0.2)  # shares of the load that may leave along a group, until the hub is that small
_OPEN_SIEMENS = 1e-9


def _is_open(part: object) -> bool:
    if not isinstance(part, Element) or len(part.nodes) != 2:
        return False
    conductors = part.nodes.shape[1]
    return bool(np.abs(part.y_siemens[:conductors, conductors:]).max() < _OPEN_SIEMENS)


class Topology:
    """The buses as a tree from the source, past no open switch. Parts are the lines, and then the elements."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        touched = buses_of(feeder)
        self._touched = [
            buses[:1] if _is_open(part) else buses for part, buses in zip(feeder.parts, touched, strict=True)
        ]
        order, self._parent = bus_tree(feeder, self._touched)
        self._order, rank = order.tolist(), np.zeros(len(self._parent), int)
        rank[order] = np.arange(len(order))
        self._touched = [sorted(buses, key=rank.__getitem__) for buses in self._touched]
        self.far_bus = np.array([buses[-1] for buses in self._touched])  # (parts,)
        self._load_bus = feeder.node_bus[[load.ports.max() for load in feeder.loads]]
        self._meter_bus = feeder.node_bus[feeder.meter_nodes.max(1)]
        self._loop_ends = [
            bus for buses in self._touched for bus in buses if any(self._parent[far] != buses[0] for far in buses[1:])
        ]

    def below(self, buses: np.ndarray | list[int], weights: np.ndarray | None = None) -> np.ndarray:
        """(buses,) how much of what stands at `buses` lies at or beyond each bus."""
        total, parent = np.bincount(np.array(buses, int), weights, len(self._parent)).tolist(), self._parent.tolist()
        for bus in self._order[:0:-1]:
            total[parent[bus]] += total[bus]
        return np.array(total)

    def beyond(self, parts: np.ndarray) -> np.ndarray:
        """(buses,) mask of those that any of these parts feeds."""
        fed, waiting = np.zeros(len(self._parent), bool), self.far_bus[parts].tolist()
        while waiting:
            if not fed[bus := waiting.pop()]:
                fed[bus] = True
                waiting += self._children[bus]
        return fed

    def reach(self, parts: np.ndarray) -> tuple[int, tuple[int, ...]]:
        """How many customers these parts feed, and which meters."""
        fed = self.beyond(parts)
        return int((fed[self._load_bus] & self._customers).sum()), tuple(np.flatnonzero(fed[self._meter_bus]).tolist())

    def serving_only(self, meters: np.ndarray) -> np.ndarray:
        """(parts,) mask of those that feed some of these meters, and no other."""
        these, all_meters = (self.below(buses)[self.far_bus] for buses in (self._meter_bus[meters], self._meter_bus))
        return np.asarray((these > 0) & (these == all_meters))

    def path(self, bus: int) -> list[int]:
        """The parts from a bus up to the source."""
        parts = []
        while self._parent[bus] >= 0:
            parts += self._feeding[bus]
            bus = self._parent[bus]
        return parts

    def near_bus(self, part: int) -> int:
        """The end of a part that is nearer to the source."""
        return self._touched[part][0]

    @cached_property
    def _customers(self) -> np.ndarray:
        return np.array([load.is_customer for load in self.feeder.loads])

    @cached_property
    def _children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self._parent]
        for bus in self._order[1:]:
            children[self._parent[bus]].append(bus)
        return children

    @cached_property
    def _loads(self) -> np.ndarray:
        return self.below(self._load_bus[self._customers])

    @cached_property
    def zones(self) -> Zones:
        """The hub, the districts and the service areas."""
        meters, radial = self.below(self._meter_bus), self.below(self._loop_ends) == 0
        zones = Zones.of(self._order, self._children, meters, radial, self._meter_bus, self._load_bus)
        if zones.districts:
            return zones
        # Here a lateral has a fair share of its phase's meters. In an area, whose Hessian leaves out the noise that
        # they share with the rest, its lines would look better known than they are, and could be named falsely.
        primary = self.below(self.far_bus[transformer_nodes(self.feeder)[0]]) > 1
        return replace(zones, of_bus=np.where(primary, HUB, zones.of_bus))

    @cached_property
    def part_zone(self) -> np.ndarray:
        """(parts,) that of each line, and then of each element."""
        return self.zones.of_bus[self.far_bus]

    @property
    def power_zone(self) -> np.ndarray:
        """(loads,) the zone outside which a change of its power moves no meter. A large customer's is the hub."""
        size = np.abs([load.kw for load in self.feeder.loads])
        return np.where(size > _LARGE_LOAD * size.sum(), HUB, self.zones.of_bus[self._load_bus])

    @property
    def control_zone(self) -> np.ndarray:
        """(controls,) a capacitor that is small beside the whole feeder's load moves only its own district."""
        feeder, found = self.feeder, np.full(len(self.feeder.controls), HUB)
        large = _LARGE_LOAD * sum(abs(load.kw) for load in feeder.loads)
        nodes = {element.name: element.nodes.ravel() for element in feeder.elements}
        for k, control in enumerate(feeder.controls):
            volts = np.append(feeder.no_load_volts, 0)[nodes[control.name]]
            kvar = np.abs(volts.conj() @ control.y_change_siemens @ volts).max() / 1e3
            if control.name.startswith("capacitor.") and kvar < large:
                found[k] = self.zones.district_of(feeder.node_bus[nodes[control.name][:1]])[0]
        return found

    @cached_property
    def line_groups(self) -> np.ndarray:
        """(lines,) the first of the lines in series with each. The readings show only the sum of their impedances."""
        feeder, lines = self.feeder, len(self.feeder.lines)
        shunts = [buses[0] for buses in self._touched[lines:] if len(buses) == 1]
        attached = self.below([*self._meter_bus, *self._load_bus, *shunts, *self._loop_ends])[self.far_bus]
        size = self.below(self._load_bus, np.abs([load.kw for load in feeder.loads]))[self.far_bus]
        above, in_hub = self._lines_above(), self.part_zone[:lines] == HUB
        for tapped in _TAPPED:
            group = np.arange(lines)
            for line, up in above.items():
                first, kept = group[up], 1 - tapped * in_hub[line]
                alike = attached[line] >= kept * attached[first] and size[line] >= kept * size[first] - 1e-9
                if alike and attached[line] and self.part_zone[line] == self.part_zone[first]:
                    group[line] = first
            if len(np.unique(group[in_hub & (attached[:lines] > 0)])) <= _MOST_GROUPS:
                break
        return group

    @cached_property
    def _feeding(self) -> list[list[int]]:
        """The parts between each bus and its parent."""
        feeding: list[list[int]] = [[] for _ in self._parent]
        for part, buses in enumerate(self._touched):
            if len(buses) > 1 and self._parent[buses[-1]] == buses[0]:
                feeding[buses[-1]].append(part)
        return feeding

    def _lines_above(self) -> dict[int, int]:
        """From the source outwards, each line that goes on from another on the same phases, past any switches."""
        feeder, lines = self.feeder, len(self.feeder.lines)
        last, above = np.full(len(self._parent), -1), {}
        for bus in self._order[1:]:
            if len(self._feeding[bus]) != 1:
                continue
            (part,), up = self._feeding[bus], int(last[self._parent[bus]])
            if part >= lines:
                last[bus] = up if feeder.elements[part - lines].name.startswith("line.") else -1
                continue
            last[bus] = part
            if up >= 0 and np.array_equal(*(feeder.node_phase[feeder.lines[k].nodes[0]] for k in (up, part))):
                above[part] = up
        return above

    def only_line_from(self, part: int) -> int | None:
        """The line that carries all of this element's current, if there is one."""
        bus = self.far_bus[part]
        onward = [k for k in self._leaving.get(bus, []) if self._loads[self.far_bus[k]] == self._loads[bus] > 0]
        return onward[0] if onward and bus not in self._meter_bus else None

    @cached_property
    def _leaving(self) -> dict[int, list[int]]:
        leaving: dict[int, list[int]] = {}
        for line, buses in enumerate(self._touched[: len(self.feeder.lines)]):
            leaving.setdefault(buses[0], []).append(line)
        return leaving


topology_of = lru_cache(maxsize=2)(Topology)  # of the records, and of the wiring as found
