"""The network transition where the ports are few enough for one dense matrix."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from physgl_torch.flow.fixed_point import Rules, largest, reciprocal_conjugate, settle, settle_adjoint
from physgl_torch.flow.transition import Pulls


class Interior(Protocol):
    """What lies behind the dense matrices."""

    def dense_node_volts(self, drive: Tensor) -> Tensor:
        """(runs, nodes, steps) from the *drive*: the ports' currents and then the source's voltages."""


@dataclass(frozen=True)
class DenseFlow:
    """Voltages across the ports, and then the meters, are transfer @ port currents + gain @ source."""

    rules: Rules
    transfer: Tensor  # (runs, ports + meters, ports)
    gain: Tensor  # (..., ports + meters, 3)
    weight: Tensor  # (ports, 1) reciprocal of the nominal voltage

    def solve(self, power_va: Tensor, source: Tensor, interior: Interior) -> "DenseState":
        """Iterate from the no-load voltages to the fixed point."""
        ports, idle, demand = len(self.weight), self.gain @ source, power_va.conj_physical()
        start, z_ports = idle[:, :ports].contiguous(), self.transfer[:, :ports]
        volts = settle(
            lambda volts: torch.baddbmm(start, z_ports, reciprocal_conjugate(volts).mul_(demand)),
            start,
            lambda new, old: largest(new - old, self.weight),
            self.rules.tolerance,
            self.rules.max_iterations,
        )
        per_volt = reciprocal_conjugate(volts)
        current = per_volt * demand
        meter_volts = torch.baddbmm(idle[:, ports:], self.transfer[:, ports:], current)
        return DenseState(self, interior, per_volt, current, source, meter_volts)


@dataclass(frozen=True)
class DenseState:
    """A converged power flow. Tensors are (runs, rows, steps)."""

    flow: DenseFlow
    interior: Interior
    per_volt: Tensor  # 1 / conj(u)
    current: Tensor
    source: Tensor
    meter_volts: Tensor

    @property
    def drive(self) -> Tensor:
        """The ports' currents and the source's voltages, in double precision."""
        return torch.cat([self.current, self.source], 1).to(torch.complex128)

    def node_volts(self) -> Tensor:
        """(runs, nodes, steps) phasors to ground."""
        return self.interior.dense_node_volts(self.drive).to(self.source.dtype)

    def adjoint(self, meter_pull: Tensor, with_power: bool) -> Pulls:
        """The moment is the pull on `transfer` and `gain`, side by side."""
        on_pairs, current_pull = self.pulls(meter_pull)
        power = (current_pull * self.per_volt).conj() if with_power else None
        return Pulls(on_pairs.to(torch.complex128) @ self.drive.mT, power, self.flow.gain.mT @ on_pairs)

    def pulls(self, meter_pull: Tensor) -> tuple[Tensor, Tensor]:
        """The pulls on the voltages of the ports and meters, and on the ports' currents.

        A port draws j = conj(s / u), so a pull κ on j is a pull λ = −conj(κ) s / u² on u. Then κ solves
        κ = Z_metersᵀ g + Z_portsᵀ λ(κ): the forward iteration transposed, which contracts as fast.
        """
        flow, slope = self.flow, -(self.current * self.per_volt)
        z_ports, z_meters = flow.transfer.mT.tensor_split([len(flow.weight)], -1)
        direct = z_meters @ meter_pull
        pull = settle_adjoint(
            lambda pull: torch.baddbmm(direct, z_ports, (pull * slope).conj_physical_()),
            direct,
            flow.weight,
            flow.rules,
        )
        return torch.cat([(pull * slope).conj_physical_(), meter_pull], 1), pull
