"""The default transition: all ports update at once, u ← u_open + Z_ports conj(s / u)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.areas import Areas
from physgl_torch.flow.blocks import AreaMaps, BlockTransfer
from physgl_torch.flow.dense import DenseState, DenseTransfer
from physgl_torch.flow.factors import Factors, across, at_slots
from physgl_torch.flow.ports import PortFlow, PortState
from physgl_torch.flow.terminals import Terminals

_ALL = slice(None)


@dataclass(frozen=True, kw_only=True)
class NetworkTransition:
    """Stops when no port's voltage, or its adjoint, changes by more than the tolerance (relative) in one iteration."""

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

    def system(
        self, layout: Areas, terminals: Terminals, z_ohm: Tensor, dtype: torch.dtype, y_change: Tensor | None = None
    ) -> "NetworkSystem":
        """Factorise for (runs, entries) impedances, and any change of the transformers' admittances."""
        return NetworkSystem(self, layout, terminals.admittances(z_ohm), y_change, dtype)


# For residuals, sensitivities and guesses, which need no more.
ROUGH = NetworkTransition(tolerance=1e-6, backward_tolerance=1e-4)


class NetworkSystem:
    """An area's voltages are linear in its *drive*: the currents that its pairs draw, and its hub voltages."""

    def __init__(
        self, rules: NetworkTransition, areas: Areas, y_lines: Tensor, y_change: Tensor | None, dtype: torch.dtype
    ) -> None:
        self.rules, self.areas, self.y_lines, self.dtype = rules, areas, y_lines, dtype
        self.factors = factors = Factors.of(areas, y_lines, y_change)
        self.response = torch.cat([-at_slots(factors.inner.mT, areas.pairs).mT, factors.outward], -1)
        local, from_hub = at_slots(self.response, areas.pairs).tensor_split([areas.pairs.per_area], -1)
        maps = AreaMaps.of(areas.blocks, local, -at_slots(factors.inward.mT, areas.pairs).mT, from_hub)
        self._exact = BlockTransfer(areas.blocks, maps, factors.hub)
        self.rows = len(areas.pair_row if areas.is_dense else areas.rows.weight)

    @cached_property
    def adjoint_response(self) -> Tensor:
        """An area's adjoint voltages from its *adjoint drive*: the adjoints of its pairs' voltages and of its hub's."""
        return torch.cat([at_slots(self.factors.inner, self.areas.pairs), self.factors.inward], -2).mT

    def by_blocks(self, positions: Tensor | None) -> PortFlow:
        """The equations of the ports in the model's precision, for (runs, steps, controls) positions or none."""
        transfer = replace(self._exact, hub=self.factors.hub_at(self.areas, positions))
        return PortFlow(self.rules, self.areas.rows, transfer if self.dtype == torch.complex128 else transfer.single)

    def solve(self, power_va: Tensor, source: Tensor, positions: Tensor | None) -> "NetworkState | DenseState":
        """Iterate from the no-load voltages to the fixed point."""
        if self.areas.is_dense and positions is None:
            return DenseState.solved(self._dense, power_va, source, self)
        flow = self.by_blocks(positions)
        demand = flow.demand(power_va)
        return NetworkState(flow, flow.volts(demand, source), demand, source, self)

    def series_currents(self, node_volts: Tensor, lines: Tensor | slice = _ALL) -> Tensor:
        """(runs, lines, conductors, columns) currents from the areas' voltages, in double precision."""
        y, shape = self.y_lines[:, lines], self.y_lines.shape[1:3]
        ends = (end.view(shape)[lines].flatten() for end in (self.areas.line_high, self.areas.line_low))
        return y @ across(node_volts, *ends).unflatten(1, y.shape[1:3])

    def node_volts(self, drive: Tensor) -> Tensor:
        """(runs, nodes, steps) from the areas' drives."""
        return (self.response @ drive).flatten(1, 2).index_select(1, self.areas.node_place)

    def transformer_volts(self, node_volts: Tensor, units: Tensor | slice = _ALL) -> Tensor:
        """(runs, transformers, terminals, columns) from the areas' voltages."""
        return node_volts.flatten(1, 2)[:, self.areas.transformer_place[units]]

    def area_volts(self, state: "NetworkState | DenseState") -> Tensor:
        """(runs, areas, nodes, steps) voltages."""
        if isinstance(state, DenseState):
            return self._unit_volts @ state.drive[:, None]
        return self.response @ state.drive

    def adjoint_volts(self, state: "NetworkState | DenseState", meter_adjoint: Tensor) -> tuple[Tensor, Tensor]:
        """The (runs, areas, nodes, columns) adjoint of a current into each node, and that of the ports' powers.

        A state of one step serves any number of columns of `meter_adjoint`.
        """
        of_volts, power = state.port_adjoints(meter_adjoint, with_power=True)
        if isinstance(state, DenseState):
            return self._unit_adjoint_volts @ of_volts.to(torch.complex128)[:, None], cast(Tensor, power)
        return self.adjoint_response @ _drive(state.transfer.transposed, of_volts, None), cast(Tensor, power)

    def impedance_adjoint(self, moment: Tensor) -> Tensor:
        """A change dZ of a line acts as a series voltage dZ I, and so moves the loss by Re(Ĩᵀ dZ I).

        The currents I and the adjoint currents Ĩ are linear in an area's drive and adjoint drive, so the sum
        over steps needs only their product `moment`.
        """
        return self.series_currents(self._adjoint_moment(moment)) @ self.series_currents(self.response).mT

    def transformer_adjoint(self, moment: Tensor) -> Tensor:
        """A change dY of a transformer draws the current dY V, and so moves the loss by −Re(Ṽᵀ dY V)."""
        return -self.transformer_volts(self._adjoint_moment(moment)) @ self.transformer_volts(self.response).mT

    def _adjoint_moment(self, moment: Tensor) -> Tensor:
        if moment.dim() == 3:  # of a dense state
            return self._unit_adjoint_volts @ moment[:, None] @ self._unit_drive.mT
        return self.adjoint_response @ self.areas.blocks.padded(moment)

    def dense_node_volts(self, drive: Tensor) -> Tensor:
        """(runs, nodes, steps) from the drive of a dense state."""
        return self.node_volts(self._unit_drive) @ drive

    @cached_property
    def _units(self) -> tuple[Tensor, Tensor]:
        """Currents of the rows and voltages of the source: one ampere at each pair, then one volt on each phase."""
        row, y = self.areas.pair_row, self.y_lines
        units = torch.eye(len(row) + 3, dtype=y.dtype, device=y.device).expand(len(y), -1, -1)
        current = units.new_zeros(len(y), len(self.areas.rows.weight), len(row) + 3)
        return current.index_copy_(1, row, units[:, :-3]), units[:, -3:]

    @cached_property
    def _unit_drive(self) -> Tensor:
        return _drive(self._exact, *self._units)

    @cached_property
    def _unit_volts(self) -> Tensor:
        return self.response @ self._unit_drive

    @cached_property
    def _unit_adjoint_volts(self) -> Tensor:
        return self.adjoint_response @ _drive(self._exact.transposed, self._units[0][..., :-3], None)

    @cached_property
    def _dense(self) -> PortFlow:
        (current, source), row = self._units, self.areas.pair_row
        z, gain = self._exact(current[..., :-3]), self._exact.driven(source[..., -3:]).idle()
        transfer = DenseTransfer(*(each.index_select(1, row).to(self.dtype) for each in (z, gain)))
        return PortFlow(self.rules, self.areas.dense_rows, transfer)


def _drive(transfer: BlockTransfer, current: Tensor, source: Tensor | None) -> Tensor:
    """(runs, areas, slots + hub slots, steps) in double precision. With Zᵀ, it is the adjoint drive."""
    return transfer.blocks.by_area(current, transfer.hub.volts(transfer.injected(current), source))


@dataclass(frozen=True)
class NetworkState(PortState):
    """A converged power flow on the areas' blocks."""

    system: NetworkSystem

    @property
    def transfer(self) -> BlockTransfer:
        """Z, with the taps and capacitors of these steps."""
        return cast(BlockTransfer, self.flow.transfer)

    @property
    def drive(self) -> Tensor:
        """Each area's drive, in double precision."""
        return _drive(self.transfer, self.current, self.source)

    def node_volts(self) -> Tensor:
        """(runs, nodes, steps) phasors to ground."""
        return self.system.node_volts(self.drive).to(self.system.dtype)

    def moment(self, of_volts: Tensor) -> tuple[Tensor, Tensor]:
        """The moment is flat, as `Blocks.moment` has it."""
        ahead, back = self.transfer, self.transfer.transposed
        of_hub = back.injected(of_volts)
        drive = self.current, ahead.hub.volts(ahead.injected(self.current), self.source)
        return ahead.blocks.moment((of_volts, back.hub.volts(of_hub, None)), drive), ahead.hub.source_adjoint(of_hub)
