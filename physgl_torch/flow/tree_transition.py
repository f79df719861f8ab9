"""The network transition without a factorisation, for small trees of bare lines such as the paper's feeders.

Where no shunt or loop draws current, a line carries the sum of the loads beyond it. With B marking the
conductors between the source and each port, Z_ports = −B blockdiag(Z_l) Bᵀ: linear in the impedances. That
pays when they change after every few steps, as they do in mini-batch training.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import InputError
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor
from physgl_torch.flow.fixed_point import largest, settle
from physgl_torch.flow.network_transition import NetworkTransition
from physgl_torch.flow.terminals import Terminals, conductor_nodes, port_nodes
from physgl_torch.flow.transition import Pulls

_MOST_BASIS = 1 << 19  # numbers in `Paths.basis`; beyond this, a factorisation is cheaper


def is_small_bare_tree(feeder: Feeder) -> bool:
    """Whether the feeder has only lines, no shunts and no loops, and is small enough for `TreeTransition`."""
    if feeder.elements or any(line.shunt_siemens.any() or (line.nodes < 0).any() for line in feeder.lines):
        return False
    sizes, ports = [len(line.z_ohm) for line in feeder.lines], len(port_nodes(feeder))
    basis = len(sizes) * max(sizes) ** 2 * ports * (ports + len(feeder.meter_nodes))
    return sum(sizes) == len(feeder.node_bus) - 3 and basis <= _MOST_BASIS


@dataclass(frozen=True)
class Paths:
    """The way from the source to each node. *Pairs* are the ports and then the meters."""

    node_gain: Tensor  # (nodes, 3) from the source's voltages
    node_path: Tensor  # (nodes, lines, conductors) from series voltage drops
    port_path: Tensor  # (lines, conductors, ports) the same, and from port currents to minus the series currents
    gain: Tensor  # (pairs, 3)
    basis: Tensor  # (lines * conductors², pairs * ports) from line matrices to transfer impedances
    port_weight: Tensor  # (ports, 1) reciprocal of the nominal voltage


@dataclass(frozen=True)
class TreeTransition:
    """Iterates and stops as `rules` does."""

    rules: NetworkTransition

    @property
    def advice(self) -> str:
        """What to try when the iteration is too slow."""
        return self.rules.advice

    def layout(self, feeder: Feeder) -> Paths:
        """Solve u_from − u_to = drop, conductor by conductor, for the node voltages."""
        if not is_small_bare_tree(feeder):
            raise InputError(
                f"{feeder.master.name} is not a small tree of lines without shunts. Use transition=network."
            )
        ends, ports = conductor_nodes(feeder), port_nodes(feeder)
        node = np.eye(len(feeder.node_bus) + 1, len(feeder.node_bus))  # the last row is ground
        equations = np.vstack([node[feeder.source_nodes], *(node[ends[..., 0]] - node[ends[..., 1]])])
        solved = np.pad(np.linalg.pinv(equations).round(), ((0, 1), (0, 0)))
        pairs = np.vstack([ports, feeder.meter_nodes])
        across = solved[pairs[:, 0]] - solved[pairs[:, 1]]
        path = across[:, 3:].reshape(-1, *ends.shape[:2])
        basis = -np.einsum("mlc,pld->lcdmp", path, path[: len(ports)])
        return Paths(
            node_gain=tensor(solved[:-1, :3] + 0j),
            node_path=tensor(solved[:-1, 3:].reshape(-1, *ends.shape[:2]) + 0j),
            port_path=tensor(path[: len(ports)].transpose(1, 2, 0) + 0j),
            gain=tensor(across[:, :3] + 0j),
            basis=tensor(basis.reshape(-1, len(pairs) * len(ports))),
            port_weight=tensor(1 / feeder.nominal_volts(ports)[:, None]),
        )

    def system(self, layout: Paths, terminals: Terminals, z_ohm: Tensor, dtype: torch.dtype) -> "TreeSystem":
        """Sum the (runs, entries) impedances along the paths."""
        return TreeSystem(self.rules, layout, terminals.matrices(z_ohm), dtype)


def _times_real(values: Tensor, matrix: Tensor) -> Tensor:
    return torch.complex(*(torch.stack([values.real, values.imag]) @ matrix))


class TreeSystem:
    """Voltages across the pairs are gain · source + transfer · port currents."""

    def __init__(self, rules: NetworkTransition, paths: Paths, z_lines: Tensor, dtype: torch.dtype) -> None:
        self.rules, self.paths, self.z_lines = rules, paths, z_lines
        self.rows = len(paths.port_weight)
        self.gain, self.weight = paths.gain.to(dtype), paths.port_weight.to(dtype.to_real())
        transfer = _times_real(z_lines.flatten(1), paths.basis).to(dtype).unflatten(1, (-1, self.rows))
        self.z_ports, self.z_meters = transfer[:, : self.rows], transfer[:, self.rows :]

    def solve(self, power_va: Tensor, source: Tensor, positions: Tensor | None) -> "TreeState":
        """Iterate from the no-load voltages to the fixed point."""
        idle = self.gain @ source
        start = idle[:, : self.rows].contiguous()
        volts = settle(
            lambda volts: torch.baddbmm(start, self.z_ports, (power_va / volts).conj_physical_()),
            start,
            lambda new, old: largest(new - old, self.weight),
            self.rules.tolerance,
            self.rules.max_iterations,
        )
        current = (power_va / volts).conj_physical_()
        return TreeState(self, source, volts, current, torch.baddbmm(idle[:, self.rows :], self.z_meters, current))

    def impedance_pull(self, moment: Tensor) -> Tensor:
        """The moment is the pull on the transfer impedances."""
        return _times_real(moment.flatten(1), self.paths.basis.T).view_as(self.z_lines)


@dataclass(frozen=True)
class TreeState:
    """A converged power flow. Tensors are (runs, rows, steps)."""

    system: TreeSystem
    source: Tensor
    port_volts: Tensor
    current: Tensor
    meter_volts: Tensor

    def node_volts(self) -> Tensor:
        """(runs, nodes, steps) phasors to ground."""
        paths, z_lines = self.system.paths, self.system.z_lines
        drop = -(z_lines @ paths.port_path).flatten(1, 2) @ self.current.to(z_lines.dtype)
        volts = paths.node_gain @ self.source.to(z_lines.dtype) + paths.node_path.flatten(1) @ drop
        return volts.to(self.source.dtype)

    def adjoint(self, meter_pull: Tensor, with_power: bool) -> Pulls:
        """The pull κ on the port currents solves κ = Z_metersᵀ g + Z_portsᵀ λ, with λ = −conj(κ) s / u²."""
        system, rules = self.system, self.system.rules
        slope = (self.current / self.port_volts.conj_physical()).neg_()
        direct = system.z_meters.mT @ meter_pull
        size = largest(direct, system.weight).clamp_(min=torch.finfo(direct.dtype).tiny)
        pull = settle(
            lambda pull: torch.baddbmm(direct, system.z_ports.mT, (pull * slope).conj_physical_()),
            direct,
            lambda new, old: largest(new - old, system.weight) / size,
            rules.backward_tolerance,
            rules.max_iterations,
        )
        on_pairs = torch.cat([(pull * slope).conj_physical_(), meter_pull], 1)
        power = pull.conj() / self.port_volts if with_power else None
        return Pulls((on_pairs @ self.current.mT).to(torch.complex128), power, system.gain.T @ on_pairs)
