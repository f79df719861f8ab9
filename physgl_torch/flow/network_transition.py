"""The default transition: all ports update at once, u ← u_open + Z_ports conj(s / u)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.areas import Areas, Slots
from physgl_torch.flow.factors import Factors, Hub, across, at_slots
from physgl_torch.flow.fixed_point import largest, reciprocal_conjugate, settle
from physgl_torch.flow.terminals import Terminals
from physgl_torch.flow.transition import Pulls

_DENSE_PORTS = 160  # up to here, one dense Z_ports is faster than areas and a hub


@dataclass(frozen=True)
class NetworkTransition:
    """Stops when no port's voltage, or pull, changes by more than the tolerance (relative) in one iteration."""

    tolerance: float = 1e-9
    backward_tolerance: float = 1e-8
    max_iterations: int = 100

    @property
    def advice(self) -> str:
        """What to try when the iteration is too slow."""
        return "The load is close to the most that the feeder can carry; check it, or raise max_iterations."

    def layout(self, feeder: Feeder) -> Areas:
        """The feeder, cut into areas."""
        return Areas.of(feeder)

    def system(self, layout: Areas, terminals: Terminals, z_ohm: Tensor, dtype: torch.dtype) -> "NetworkSystem":
        """Factorise for (runs, entries) impedances."""
        return NetworkSystem(self, layout, terminals.admittances(z_ohm), dtype)


def _spread(values: Tensor, slots: Slots) -> Tensor:
    """(runs, pairs, steps) to (runs, areas, slots, steps), zero in the padding."""
    padded = values.new_zeros(len(values), len(slots.high), values.shape[-1])
    return padded.index_copy_(1, slots.slot, values).unflatten(1, (-1, slots.per_area))


def _pick(values: Tensor, slots: Slots) -> Tensor:
    """The reverse of `_spread`."""
    return values.flatten(1, 2).index_select(1, slots.slot)


def _add_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    total.flatten(0, 1).baddbmm_(left.flatten(0, 1), right.flatten(0, 1))
    return total


class NetworkSystem:
    """An area's voltages are linear in its *drive*: the currents that its ports draw, and its hub voltages."""

    def __init__(self, rules: NetworkTransition, areas: Areas, y_lines: Tensor, dtype: torch.dtype) -> None:
        self.rules, self.areas, self.y_lines, self.dtype = rules, areas, y_lines, dtype
        self.factors = factors = Factors.of(areas, y_lines)
        self.response = torch.cat([-at_slots(factors.inner.mT, areas.ports).mT, factors.outward], -1)
        self.to_hub = (-at_slots(factors.inward.mT, areas.ports).mT).to(dtype).contiguous()
        self.port_from_ports, self.port_from_hub = self._split(at_slots(self.response, areas.ports))
        self.meter_from_ports, self.meter_from_hub = self._split(at_slots(self.response, areas.meters))
        self.resting_hub = Hub(areas, factors, dtype, None)
        self.dense = len(areas.ports.slot) <= _DENSE_PORTS
        self.rows = len(areas.ports.high)

    def _split(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        ports = self.areas.ports.per_area
        return matrix[..., :ports].to(self.dtype).contiguous(), matrix[..., ports:].to(self.dtype).contiguous()

    def port_volts(self, current: Tensor, hub_volts: Tensor) -> Tensor:
        """Port voltages from the drive."""
        return _add_product(self.port_from_ports @ current, self.port_from_hub, hub_volts)

    @cached_property
    def z_ports(self) -> tuple[Tensor, Tensor]:
        """Dense (runs, ports, ports) and (runs, ports, 3): port voltages from port currents and from the source."""
        ports, runs = len(self.areas.ports.slot), len(self.y_lines)
        unit = torch.eye(ports + 3, dtype=self.dtype, device=self.y_lines.device).expand(runs, -1, -1)
        current = _spread(unit[:, :ports], self.areas.ports)
        volts = self.port_volts(current, self.resting_hub.volts(self.to_hub @ current, unit[:, ports:]))
        volts = _pick(volts, self.areas.ports)
        return volts[..., :ports].contiguous(), volts[..., ports:].contiguous()

    @cached_property
    def adjoint_response(self) -> Tensor:
        """An area's adjoint voltages from the pulls on its ports and meters, and its adjoint hub voltages."""
        inner, areas = self.factors.inner, self.areas
        return torch.cat([at_slots(inner, areas.ports), at_slots(inner, areas.meters), self.factors.inward], -2).mT

    def series_currents(self, node_volts: Tensor) -> Tensor:
        """(runs, lines, conductors, columns) currents from the areas' voltages, in double precision."""
        drop = across(node_volts, self.areas.line_high, self.areas.line_low)
        return self.y_lines @ drop.unflatten(1, self.y_lines.shape[1:3])

    def solve(self, power_va: Tensor, source: Tensor, positions: Tensor | None) -> "NetworkState":
        """Iterate from the no-load voltages to the fixed point."""
        areas = self.areas
        hub = self.resting_hub if positions is None else Hub(areas, self.factors, self.dtype, positions)
        dense = self.dense and positions is None
        weight = areas.port_weight.to(source.real.dtype)
        demand = power_va.conj_physical()
        if dense:
            z_ports, gain = self.z_ports
            start, weight = gain @ source, weight[areas.ports.slot]
        else:
            demand = _spread(demand, areas.ports)
            idle = source.new_zeros(*self.to_hub.shape[:3], source.shape[-1])
            start = self.port_from_hub @ hub.volts(idle, source)

        def update(volts: Tensor) -> Tensor:
            current = reciprocal_conjugate(volts).mul_(demand)
            if dense:
                return torch.baddbmm(start, z_ports, current)
            return self.port_volts(current, hub.volts(self.to_hub @ current, source))

        def change(new: Tensor, old: Tensor) -> Tensor:
            return largest((new - old).flatten(1, -2), weight)

        per_volt = reciprocal_conjugate(settle(update, start, change, self.rules.tolerance, self.rules.max_iterations))
        current = per_volt * demand
        if dense:
            per_volt, current = _spread(per_volt, areas.ports), _spread(current, areas.ports)
        hub_volts = hub.volts(self.to_hub @ current, source)
        meters = _add_product(self.meter_from_ports @ current, self.meter_from_hub, hub_volts)
        return NetworkState(self, hub, dense, per_volt, current, hub_volts, _pick(meters, areas.meters))

    def impedance_pull(self, moment: Tensor) -> Tensor:
        """A change dZ of a line acts as a series voltage dZ I, and so moves the loss by Re(Ĩᵀ dZ I).

        The currents I and the adjoint currents Ĩ are linear in an area's drive and adjoint drive, so the sum
        over steps needs only their product `moment`.
        """
        return self.series_currents(self.adjoint_response @ moment) @ self.series_currents(self.response).mT


@dataclass(frozen=True)
class NetworkState:
    """A converged power flow. Tensors are (runs, areas, slots, steps)."""

    system: NetworkSystem
    hub: Hub
    dense: bool
    per_volt: Tensor  # 1 / conj(u)
    current: Tensor
    hub_volts: Tensor
    meter_volts: Tensor  # (runs, meters, steps)

    def _drive(self) -> Tensor:
        return torch.cat([self.current, self.hub_volts], -2).to(torch.complex128)

    def node_volts(self) -> Tensor:
        """(runs, nodes, steps) phasors to ground."""
        volts = (self.system.response @ self._drive()).flatten(1, 2)
        return volts.index_select(1, self.system.areas.node_place).to(self.system.dtype)

    def line_currents(self) -> Tensor:
        """(runs, lines, conductors, steps) series currents."""
        return self.system.series_currents(self.system.response @ self._drive())

    def adjoint_currents(self, meter_pull: Tensor) -> Tensor:
        """(runs, lines, conductors, columns) pull on a series voltage in each conductor.

        A state of one step serves any number of columns of `meter_pull`.
        """
        return self.system.series_currents(self.system.adjoint_response @ self._adjoint(meter_pull)[0])

    def adjoint(self, meter_pull: Tensor, with_power: bool) -> Pulls:
        """Pulls on the impedances, the ports' powers and the source."""
        drive, current_pull, source_pull = self._adjoint(meter_pull)
        power = _pick(current_pull * self.per_volt, self.system.areas.ports).conj() if with_power else None
        return Pulls(drive @ self._drive().mT, power, source_pull)

    def _adjoint(self, meter_pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The adjoint drive, and the pulls on the port currents and on the source.

        A port draws j = conj(s / u), so a pull κ on j is a pull λ = −conj(κ) s / u² on u. With H the map from j
        to the meters, κ solves κ = Hᵀ g + Z_portsᵀ λ(κ): the forward iteration transposed, which contracts as fast.
        """
        system, ports = self.system, self.system.areas.ports
        meter_pull = _spread(meter_pull, system.areas.meters)
        direct, via_hub = system.meter_from_ports.mT @ meter_pull, system.meter_from_hub.mT @ meter_pull
        slope = -(self.current * self.per_volt)
        start = _add_product(direct.clone(), system.to_hub.mT, self.hub.adjoint(via_hub)[0])
        weight = system.areas.port_weight.to(start.real.dtype)

        def through_hub(volt_pull: Tensor) -> tuple[Tensor, Tensor]:
            return self.hub.adjoint(_add_product(via_hub.clone(), system.port_from_hub.mT, volt_pull))

        def by_areas(pull: Tensor) -> Tensor:
            volt_pull = (pull * slope).conj_physical_()
            near = _add_product(direct.clone(), system.port_from_ports.mT, volt_pull)
            return _add_product(near, system.to_hub.mT, through_hub(volt_pull)[0])

        if self.dense:
            first, packed, z = _pick(start, ports), _pick(slope, ports), system.z_ports[0].mT
            pull = self._settle(
                lambda k: torch.baddbmm(first, z, (k * packed).conj_physical_()), first, weight[ports.slot]
            )
            pull = _spread(pull, ports)
        else:
            pull = self._settle(by_areas, start, weight)
        volt_pull = (pull * slope).conj_physical_()
        hub_pull, source_pull = through_hub(volt_pull)
        return torch.cat([volt_pull, meter_pull, hub_pull], -2).to(torch.complex128), pull, source_pull

    def _settle(self, update: Callable[[Tensor], Tensor], start: Tensor, weight: Tensor) -> Tensor:
        rules = self.system.rules
        size = largest(start.flatten(1, -2), weight).clamp_(min=torch.finfo(weight.dtype).tiny)

        def change(new: Tensor, old: Tensor) -> Tensor:
            return largest((new - old).flatten(1, -2), weight) / size

        return settle(update, start, change, rules.backward_tolerance, rules.max_iterations)
