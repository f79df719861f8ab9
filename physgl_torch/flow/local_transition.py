"""The paper's transition: each bus updates from its neighbours, u_n ← Y_nn⁻¹ (conj(s_n / u_n) + Σ_k Y_nk u_k)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import InputError
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor
from physgl_torch.flow.fixed_point import Unsettled, reciprocal_conjugate, settle
from physgl_torch.flow.terminals import Terminals, conductor_nodes, fixed_stamps, port_nodes, series_stamps
from physgl_torch.flow.transition import Adjoints
from physgl_torch.flow.windings import transformer_nodes

_UNBALANCED = 0.01  # of the load: a mismatch of power beyond this shows that the iteration has stalled


@dataclass(frozen=True, kw_only=True)
class LocalTransition:
    """FORWARD and BACKWARD (Algorithms 1 and 2). Both stop when ‖Δx‖² < ε ‖x‖²; a tolerance here is √ε."""

    tolerance: float = 1e-10
    backward_tolerance: float = 1e-10
    max_iterations: int = 100_000

    @property
    def advice(self) -> str:
        """What to try when the iteration is too slow."""
        return "The local transition crawls on deep feeders and stalls at switches; use transition=network."

    def layout(self, feeder: Feeder) -> "Graph":
        """The feeder as a graph of nodes."""
        return Graph.of(feeder)

    def system(
        self, layout: "Graph", terminals: Terminals, z_ohm: Tensor, dtype: torch.dtype, y_change: Tensor | None = None
    ) -> "LocalSystem":
        """Invert each bus's own admittance, for (runs, entries) impedances and any change of the transformers."""
        return LocalSystem(self, layout, terminals.admittances(z_ohm), y_change, dtype)


@dataclass(frozen=True)
class Graph:
    """Index tables of the admittance matrix's nonzeros. Ground is one more node, after the feeder's own."""

    row: Tensor  # (nonzeros,) those within a bus, between nodes other than the source's, come first
    col: Tensor
    within_bus: int
    block_place: Tensor  # (within_bus,) into the flattened blocks
    block_padding: Tensor  # (buses, nodes of a bus, nodes of a bus) identity at unused places
    y_fixed: Tensor  # (nonzeros,)
    stamp_target: Tensor
    stamp_source: Tensor
    stamp_sign: Tensor
    ports: Tensor  # (2, ports)
    meters: Tensor  # (2, meters)
    conductors: Tensor  # (2, lines * conductors)
    transformers: Tensor  # (transformers, terminals)
    transformer_target: Tensor  # (transformers * terminals²,) nonzero; one past the last where it touches ground
    source_nodes: Tensor
    flat_volts: Tensor  # (nodes + 1, 1) no-load voltages
    per_unit: Tensor  # (nodes + 1, 1) reciprocal of the bus's nominal voltage

    @classmethod
    def of(cls, feeder: Feeder) -> "Graph":
        """Tables on the CPU."""
        count, bus = len(feeder.node_bus) + 1, feeder.node_bus
        _, fixed_row, fixed_col, value = fixed_stamps(feeder)
        _, series_row, series_col, source, sign = series_stamps(feeder)
        free = np.setdiff1d(np.arange(count - 1), feeder.source_nodes)
        members = [free[bus[free] == k] for k in range(len(feeder.bus_names))]
        width = max(map(len, members))
        within = [(a, b, (k * width + i) * width + j) for k, nodes in enumerate(members)
                  for i, a in enumerate(nodes) for j, b in enumerate(nodes)]  # fmt: skip
        own_row, own_col, place = np.array(within).T
        own, stamped = own_row * count + own_col, np.r_[fixed_row * count + fixed_col, series_row * count + series_col]
        keys = np.r_[own, np.setdiff1d(stamped, own)]
        order = np.argsort(keys)
        target = order[np.searchsorted(keys, stamped, sorter=order)]
        terminals = transformer_nodes(feeder)[1] % count
        wound = (terminals[:, :, None] * count + terminals[:, None, :]).ravel()
        found = order[np.searchsorted(keys, wound, sorter=order).clip(max=len(keys) - 1)]
        y_fixed = np.zeros(len(keys), complex)
        np.add.at(y_fixed, target[: len(value)], value)
        nominal = np.ones(len(members))
        np.maximum.at(nominal, bus, np.abs(feeder.no_load_volts))
        unused = np.arange(width) >= np.array([len(nodes) for nodes in members])[:, None]
        return cls(
            row=tensor(keys // count),
            col=tensor(keys % count),
            within_bus=len(own),
            block_place=tensor(place),
            block_padding=tensor(unused[:, :, None] * np.eye(width, dtype=complex)),
            y_fixed=tensor(y_fixed),
            stamp_target=tensor(target[len(value) :]),
            stamp_source=tensor(source),
            stamp_sign=tensor(sign),
            ports=tensor(port_nodes(feeder).T % count),
            meters=tensor(feeder.meter_nodes.T % count),
            conductors=tensor(conductor_nodes(feeder).reshape(-1, 2).T % count),
            transformers=tensor(terminals),
            transformer_target=tensor(np.where(keys[found] == wound, found, len(keys))),
            source_nodes=tensor(feeder.source_nodes),
            flat_volts=tensor(np.append(feeder.no_load_volts, 0)[:, None]),
            per_unit=tensor(np.append(1 / nominal[bus], 1)[:, None]),
        )


def _across(volts: Tensor, pairs: Tensor) -> Tensor:
    return volts.index_select(1, pairs[0]) - volts.index_select(1, pairs[1])


def _inject(total: Tensor, pairs: Tensor, values: Tensor) -> Tensor:
    """Add the transpose of `_across`."""
    return total.index_add_(1, pairs[0], values).index_add_(1, pairs[1], -values)


def _pass_messages(weights: Tensor, to: Tensor, sender: Tensor, state: Tensor) -> Tensor:
    """A sparse matrix product: each node sums the weighted states of its neighbours."""
    return torch.zeros_like(state).index_add_(1, to, state.index_select(1, sender).mul_(weights))


def _relative_change(new: Tensor, old: Tensor) -> Tensor:
    def square(state: Tensor) -> Tensor:
        return torch.view_as_real(state).square().sum((1, -1))

    return (square(new - old) / square(old).clamp_(min=torch.finfo(old.dtype).tiny)).sqrt()


class LocalSystem:
    """The global transition F_w of equation (11): block Jacobi on the admittance matrix."""

    def __init__(
        self, rules: LocalTransition, graph: Graph, y_lines: Tensor, y_change: Tensor | None, dtype: torch.dtype
    ) -> None:
        self.rules, self.graph, self.y_lines = rules, graph, y_lines
        runs, own = len(y_lines), graph.within_bus
        series = y_lines.flatten(1)[:, graph.stamp_source] * graph.stamp_sign
        y = graph.y_fixed.repeat(runs, 1).index_add_(1, graph.stamp_target, series)
        if y_change is not None:
            y = torch.nn.functional.pad(y, (0, 1)).index_add_(1, graph.transformer_target, y_change.flatten(1))[:, :-1]
        blocks = graph.block_padding.flatten().repeat(runs, 1).index_add_(1, graph.block_place, y[:, :own])
        inverse = torch.linalg.inv_ex(blocks.unflatten(1, graph.block_padding.shape)).inverse
        self.y = y[..., None]
        self.z_own = inverse.flatten(1)[:, graph.block_place, None].to(dtype)
        self.y_neighbour = -y[:, own:, None].to(dtype)
        self.own, self.neighbour = (graph.row[:own], graph.col[:own]), (graph.row[own:], graph.col[own:])
        self.rows = len(graph.row)

    def transition(self, volts: Tensor, power_va: Tensor) -> Tensor:
        """One application of F_w to (runs, nodes + 1, steps) voltages; the source's stay as they are."""
        graph = self.graph
        current = reciprocal_conjugate(_across(volts, graph.ports)).mul_(power_va.conj())
        injected = _inject(_pass_messages(self.y_neighbour, *self.neighbour, volts), graph.ports, -current)
        updated = _pass_messages(self.z_own, *self.own, injected)
        return updated.index_copy_(1, graph.source_nodes, volts.index_select(1, graph.source_nodes))

    def solve(self, power_va: Tensor, source: Tensor, positions: Tensor | None) -> "LocalState":
        """FORWARD: iterate from a flat start."""
        if positions is not None:
            raise InputError("The local transition cannot move taps or capacitors. Use transition=network.")
        graph, rules = self.graph, self.rules
        per_unit = graph.per_unit.to(source.real.dtype)
        flat = graph.flat_volts.to(source.dtype).repeat(len(source), 1, source.shape[-1])
        volts = settle(
            lambda volts: self.transition(volts, power_va),
            flat.index_copy_(1, graph.source_nodes, source),
            lambda new, old: _relative_change(new * per_unit, old * per_unit),
            rules.tolerance,
            rules.max_iterations,
        )
        self._check_balance(volts, power_va)
        return LocalState(self, volts, power_va, _across(volts, graph.meters))

    def _check_balance(self, volts: Tensor, power_va: Tensor) -> None:
        """Small steps alone prove nothing when the iteration crawls, so the power must balance too."""
        graph, volts = self.graph, volts.to(torch.complex128)
        current = (power_va / _across(volts, graph.ports)).conj()
        mismatch = _inject(_pass_messages(self.y, graph.row, graph.col, volts), graph.ports, current)
        mismatch = (mismatch.index_fill_(1, graph.source_nodes, 0) * volts.conj()).sum(1).abs()
        typical = self.y_lines.abs().amax((-2, -1)).median() / graph.per_unit.min() ** 2
        at_no_load = 1e-8 * typical * volts.shape[1]
        failed = mismatch > _UNBALANCED * power_va.abs().sum(1) + at_no_load
        if failed.any():
            raise Unsettled(failed, self.rules.max_iterations, diverged=False)

    def impedance_adjoint(self, moment: Tensor) -> Tensor:
        """Here the moment is the adjoints themselves, flattened: those of the lines, then those of the transformers."""
        return moment[:, : self.y_lines[0].numel()].view_as(self.y_lines)

    def transformer_adjoint(self, moment: Tensor) -> Tensor:
        """(runs, transformers, terminals, terminals)."""
        return moment[:, self.y_lines[0].numel() :].unflatten(1, (*self.graph.transformers.shape, -1))


@dataclass(frozen=True)
class LocalState:
    """A converged power flow."""

    system: LocalSystem
    volts: Tensor  # (runs, nodes + 1, steps)
    power_va: Tensor
    meter_volts: Tensor

    def node_volts(self) -> Tensor:
        """(runs, nodes, steps) phasors to ground."""
        return self.volts[:, :-1]

    def adjoint(self, meter_adjoint: Tensor, with_power: bool) -> Adjoints:
        """BACKWARD: the Almeida-Pineda iteration z ← z A + b, with A = ∂F/∂x and b the meters' adjoint.

        With w = Y_nn⁻ᵀ z, the product z A is Σ_k Y_knᵀ w_k plus the ports' adjoint. The last step, z ∂F/∂w of
        Appendix C, collapses to Ĩ Iᵀ for each line: its current I and the same of w, Ĩ = Z⁻¹ (w_from − w_to).
        """
        system, graph = self.system, self.system.graph
        per_volt = reciprocal_conjugate(_across(self.volts, graph.ports))
        derivative = self.power_va.conj() * per_volt.square()
        b = _inject(torch.zeros_like(self.volts), graph.meters, meter_adjoint)

        def adjoint_volts(z: Tensor) -> Tensor:
            return _pass_messages(system.z_own, *system.own[::-1], z)

        def update(z: Tensor) -> Tensor:
            w = adjoint_volts(z)
            passed = _pass_messages(system.y_neighbour, *system.neighbour[::-1], w).add_(b)
            return _inject(passed, graph.ports, (_across(w, graph.ports) * derivative).conj_physical_())

        z = settle(update, b, _relative_change, system.rules.backward_tolerance, system.rules.max_iterations)
        w = adjoint_volts(z)
        currents = [
            system.y_lines @ _across(v.to(torch.complex128), graph.conductors).unflatten(1, system.y_lines.shape[1:3])
            for v in (w, self.volts)
        ]
        power = (-_across(w, graph.ports) * per_volt).conj() if with_power else None
        wound = [v.to(torch.complex128)[:, graph.transformers] for v in (w, self.volts)]
        moment = torch.cat([(currents[0] @ currents[1].mT).flatten(1), -(wound[0] @ wound[1].mT).flatten(1)], 1)
        return Adjoints(moment, power, z.index_select(1, graph.source_nodes))
