"""Where a feeder can be cut into partitions of similar size."""

import numpy as np

from physgl_torch.errors import InputError
from physgl_torch.feeder.graph import bus_tree, buses_of
from physgl_torch.feeder.network import Feeder, Line


def is_measurable(feeder: Feeder, line: Line) -> bool:
    """Whether phases a, b and c, which a boundary measures, are all that the line carries."""
    return all(sorted(feeder.node_phase[end[end >= 0]].tolist()) == [1, 2, 3] for end in line.nodes)


def propose_cuts(feeder: Feeder, parts: int) -> list[tuple[str, str]]:
    """(line, bus) places to measure, which cut the feeder into `parts` with similar numbers of lines."""
    if parts < 1:
        raise InputError(f"A feeder cannot be cut into {parts} parts. Ask for 1 or more.")
    tree = _Tree(feeder)
    cuts: list[int] = []
    for left in range(parts, 1, -1):
        below, around = tree.sizes(cuts)
        usable = np.flatnonzero(tree.usable(below, around))
        if not len(usable):
            raise InputError(
                f"{feeder.master.name} cannot be cut into {parts} parts: only {len(cuts)} cut(s) were found.\n"
                "A cut is a three-phase line without a neutral, in no loop, with loads beyond it. Ask for fewer parts."
            )
        cuts.append(int(usable[np.abs(below[usable] - around[tree.order[0]] / left).argmin()]))

    # Moving one cut to where it lowers the sum of squared sizes most evens out what the first pass left.
    moved = True
    while moved:
        moved = False
        for k, cut in enumerate(cuts):
            others = cuts[:k] + cuts[k + 1 :]
            below, around = tree.sizes(others)
            gain = below * (around - below) * tree.usable(below, around)
            if gain.max() > gain[cut]:
                cuts[k], moved = int(gain.argmax()), True
    cuts.sort(key=tree.feeding_line.__getitem__)
    return [(feeder.lines[tree.feeding_line[bus]].name, feeder.bus_names[tree.parent[bus]]) for bus in cuts]


class _Tree:
    """The buses, from the source outwards. A cut is known by the bus that its line feeds."""

    def __init__(self, feeder: Feeder) -> None:
        order, parent = bus_tree(feeder)
        self.order, self.parent = order.tolist(), parent.tolist()
        count, touched = len(feeder.bus_names), buses_of(feeder)
        rank = dict(zip(self.order, range(count), strict=False))
        far = [max(buses, key=rank.__getitem__) for buses in touched[: len(feeder.lines)]]
        self.lines_at = np.bincount(far, minlength=count).tolist()

        paths = np.zeros(count, int)  # connections that pass from each bus to its parent; one, unless in a loop
        for first, *others in touched:
            for other in others:
                ends = [first, other]
                while ends[0] != ends[1]:
                    ends.sort(key=rank.__getitem__)
                    paths[ends[1]] += 1
                    ends[1] = self.parent[ends[1]]
        loaded = np.zeros(count, bool)
        loaded[[feeder.node_bus[load.ports.max()] for load in feeder.loads]] = True
        for bus in self.order[:0:-1]:
            loaded[self.parent[bus]] |= loaded[bus]
        self.feeding_line = np.full(count, -1)
        for k, (line, bus) in enumerate(zip(feeder.lines, far, strict=True)):
            if paths[bus] == 1 and loaded[bus] and len(touched[k]) == 2 and is_measurable(feeder, line):
                self.feeding_line[bus] = k

    def sizes(self, cuts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """For each bus: the lines of its partition from its feeding line onwards, and all lines of that partition."""
        heads, below = set(cuts), list(self.lines_at)
        for bus in self.order[:0:-1]:
            if bus not in heads:
                below[self.parent[bus]] += below[bus]
        around = list(below)
        for bus in self.order[1:]:
            if bus not in heads:
                around[bus] = around[self.parent[bus]]
        return np.array(below), np.array(around)

    def usable(self, below: np.ndarray, around: np.ndarray) -> np.ndarray:
        """(buses,) where one more cut leaves lines on both sides."""
        return (self.feeding_line >= 0) & (below < around)
