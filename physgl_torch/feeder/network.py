"""A feeder as plain arrays. Nodes are numbered from 0, and `GROUND` stands for earth."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

GROUND = -1
LOW_KV = 1.0  # the top of low voltage: a service transformer has one winding above this, and the others below


@dataclass(frozen=True, eq=False)
class Line:
    """A line whose series impedance is estimated."""

    name: str
    code: str  # line code or geometry; empty if the line has values of its own
    nodes: np.ndarray  # (2 ends, conductors)
    z_ohm: np.ndarray  # (conductors, conductors) complex, whole length
    shunt_siemens: np.ndarray  # (conductors, conductors) complex, at each end
    length: tuple[float, str] = (1.0, "")  # in "m", or in a unit that the model does not name


@dataclass(frozen=True, eq=False)
class Element:
    """A transformer, capacitor, reactor, switch or other element, with its recorded admittance."""

    name: str  # with its class: "transformer.t1"
    nodes: np.ndarray  # (terminals, conductors)
    y_siemens: np.ndarray  # complex, square, in the order of nodes.ravel()


@dataclass(frozen=True, eq=False)
class Tie:
    """An open switch or line. Its nodes are those of its `Element`."""

    name: str  # with its class
    closed_y_siemens: np.ndarray


@dataclass(frozen=True, eq=False)
class Transformer:
    """The windings of a service transformer. Its nodes and recorded admittance are those of its `Element`."""

    name: str  # without its class
    r_percent: float  # of the primary and the secondaries in parallel, on the first winding's kVA
    x_percent: float  # between the first two windings
    ratio: float  # the secondary's tap over the primary's: 1.025 raises the customers' voltage by 2.5 %
    z_one_volt: np.ndarray  # (branches, branches) complex leakage ohms, for windings of one volt
    turns: np.ndarray  # (branches, terminals) from the terminals' volts to those across the branches
    primary: np.ndarray  # (terminals,) whether it belongs to the primary

    @property
    def values(self) -> np.ndarray:
        """Percent R, percent X and ratio."""
        return np.array([self.r_percent, self.x_percent, self.ratio])


@dataclass(frozen=True, eq=False)
class Load:
    """A customer, whose metered power is split equally among its ports."""

    name: str
    bus: str
    ports: np.ndarray  # (phases, 2) node pairs
    kw: float  # as the file names it; only a guide to the load's size
    kvar: float

    @property
    def is_customer(self) -> bool:
        """Whether it is a load of the model, and neither a generator nor a bus at which a meter reads only voltage."""
        return not self.name.startswith(("bus.", "generator.", "pvsystem.", "storage.", "windgen."))

    @property
    def metered_nodes(self) -> tuple[int, int]:
        """A split-phase meter reads across the two legs; any other reads across the first port."""
        low = self.ports[1, 0] if len(self.ports) == 2 else self.ports[0, 1]
        return int(self.ports[0, 0]), int(low)


@dataclass(frozen=True, eq=False)
class Control:
    """A regulator's tap or a capacitor's number of steps switched on."""

    name: str  # of the element that it changes: "transformer.reg1" or "capacitor.c83"
    lowest: int
    start: int  # as the snapshot solution leaves it
    y_change_siemens: np.ndarray  # (positions, n, n): what each position, from `lowest` up, adds to the element
    automatic: bool = True  # the model has a controller that moves it

    @property
    def highest(self) -> int:
        """The last position."""
        return self.lowest + len(self.y_change_siemens) - 1


@dataclass(frozen=True, eq=False)
class Entries:
    """The upper triangles of all line matrices, row by row: the order of `PowerFlowGNN.r` and `.x`."""

    line: np.ndarray  # (entries,) index into Feeder.lines
    row: np.ndarray  # (entries,) from 0
    col: np.ndarray
    z_ohm: np.ndarray  # (entries,) complex, as recorded


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """Everything downstream of the source bus. Names are in lower case, as OpenDSS keeps them."""

    master: Path
    script: tuple[str, ...]  # OpenDSS commands that build the whole model from any folder
    frequency_hz: float
    bus_names: tuple[str, ...]
    bus_xy: np.ndarray  # (buses, 2), NaN where the model has no coordinates
    node_bus: np.ndarray  # (nodes,) index into bus_names
    node_phase: np.ndarray  # (nodes,) OpenDSS's node number: 1, 2, 3 for a, b, c
    no_load_volts: np.ndarray  # (nodes,) complex, with the source as the snapshot solution leaves it
    source_bus: str
    source_nodes: np.ndarray  # (3,) phases a, b, c
    lines: tuple[Line, ...]
    elements: tuple[Element, ...]
    loads: tuple[Load, ...]
    controls: tuple[Control, ...]
    meter_nodes: np.ndarray  # (meters, 2) pairs whose voltage the model returns; at first, one for each load
    upstream_loads: tuple[str, ...] = ()  # left out, with all else upstream of the source bus
    warnings: tuple[str, ...] = field(default=())
    transformers: tuple[Transformer, ...] = ()  # the service transformers among the elements
    generators: tuple[Load, ...] = ()  # with PV and batteries; named with their class, and with negative kW
    ties: tuple[Tie, ...] = ()
    unsupplied_loads: tuple[str, ...] = ()  # left out, with generators, because no supply reaches them
    pandapower_json: str = ""  # the text of the master, if it is a pandapower network

    def __repr__(self) -> str:
        sizes = f"{len(self.node_bus)} nodes, {len(self.lines)} lines, {len(self.loads)} loads"
        return f"Feeder({self.master.name}: {sizes}, source bus {self.source_bus})"

    @property
    def load_names(self) -> list[str]:
        """Loads in the order that `PowerFlowGNN` takes them."""
        return [load.name for load in self.loads]

    @property
    def line_names(self) -> list[str]:
        """The estimated lines: all but switches."""
        return [line.name for line in self.lines]

    @property
    def transformer_names(self) -> list[str]:
        """The service transformers."""
        return [unit.name for unit in self.transformers]

    @property
    def parts(self) -> list[Line | Element]:
        """The lines, then the elements."""
        return [*self.lines, *self.elements]

    @property
    def source_volts(self) -> np.ndarray:
        """(3,) complex volts to ground at the source bus, in the snapshot solution."""
        return self.no_load_volts[self.source_nodes]

    @cached_property
    def entries(self) -> Entries:
        """Where each estimated value sits, and its record."""
        triangles = {n: np.triu_indices(n) for n in {len(line.z_ohm) for line in self.lines}}
        places = [triangles[len(line.z_ohm)] for line in self.lines]
        return Entries(
            line=np.repeat(np.arange(len(places)), [len(row) for row, _ in places]),
            row=np.concatenate([row for row, _ in places]),
            col=np.concatenate([col for _, col in places]),
            z_ohm=np.concatenate([line.z_ohm[place] for line, place in zip(self.lines, places, strict=True)]),
        )

    def node(self, bus: str, phase: int) -> int | None:
        """The node of that OpenDSS number at that bus, if there is one."""
        return self._nodes.get((bus.lower(), phase))

    @cached_property
    def _nodes(self) -> dict[tuple[str, int], int]:
        places = zip(self.node_bus.tolist(), self.node_phase.tolist(), strict=True)
        return {(self.bus_names[bus], phase): k for k, (bus, phase) in enumerate(places)}

    def nominal_volts(self, pairs: np.ndarray) -> np.ndarray:
        """No-load voltage magnitude across (..., 2) node pairs."""
        volts = np.append(self.no_load_volts, 0)
        return np.abs(volts[pairs[..., 0]] - volts[pairs[..., 1]])

    def with_impedances(self, z_ohm: np.ndarray) -> "Feeder":
        """The same feeder with other records, given as (entries,) complex ohms. `script` is left as it is."""
        entries, size = self.entries, max(len(line.z_ohm) for line in self.lines)
        z = np.zeros((len(self.lines), size, size), complex)
        z[entries.line, entries.row, entries.col] = z[entries.line, entries.col, entries.row] = z_ohm
        sizes = [len(line.z_ohm) for line in self.lines]
        lines = (replace(line, z_ohm=z[k, :n, :n]) for k, (line, n) in enumerate(zip(self.lines, sizes, strict=True)))
        return replace(self, lines=tuple(lines))
