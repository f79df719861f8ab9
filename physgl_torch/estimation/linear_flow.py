"""The power flow to first order around some parameters. Voltages are logarithms, so a change is a relative one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor
from torch.func import functional_call

from physgl_torch.flow.dense import DenseState
from physgl_torch.flow.device import tensor
from physgl_torch.flow.implicit import Job
from physgl_torch.flow.model import TRANSFORMER_PARAMETERS, PowerFlowGNN
from physgl_torch.flow.network_transition import NetworkState, NetworkSystem

_NUDGE = 1e-3  # of the source's voltage
COOLER = -0.02  # of a resistance


@dataclass(frozen=True)
class Point:
    """The power flow at some operating points, which are the last dimension of its tensors."""

    linear: "LinearFlow"
    state: NetworkState | DenseState
    p_kw: Tensor  # (runs, points, loads) as the problems have them
    q_kvar: Tensor
    is_step: bool = True  # or else the mean, or near it

    @cached_property
    def volts(self) -> Tensor:
        """(runs, areas, nodes, points) phasors, as `NetworkSystem` lays them out."""
        return self.linear.system.area_volts(self.state)

    def adjoint(self, weights: Tensor) -> "Adjoint":
        """At a single point, for (runs or 1, meters, columns) weighted sums of the meters' voltages."""
        volts, power = self.linear.system.adjoint_volts(self.state, weights / self.state.meter_volts)
        return Adjoint(self, weights, volts, power)


@dataclass(frozen=True)
class Adjoint:
    """Each column's sum moves by the real part of these times a current into a node, or times a port's VA."""

    point: Point
    weights: Tensor  # (runs or 1, meters, columns)
    volts: Tensor  # (runs, areas, nodes, columns)
    power: Tensor  # (runs, ports, columns)

    @cached_property
    def per_kva(self) -> Tensor:
        """(runs, loads, columns) the same for each load's kVA."""
        model = self.point.linear.model
        total = self.power.new_zeros(len(self.power), len(model.feeder.loads), self.power.shape[2])
        return total.index_add_(1, model.terminals.port_load, self.power * model.terminals.port_va_per_kw)


class LinearFlow:
    """One factorisation serves every power flow here: that of the model's parameters as they are now.

    `mean` are its inputs for one step of mean load, and `total_kw` is (runs, steps) of all loads.
    """

    def __init__(self, model: PowerFlowGNN, mean: list[Tensor], total_kw: Tensor) -> None:
        self.model, self.mean, self.total_kw = model, mean, total_kw
        self._parameters = {name: each.detach().clone() for name, each in model.named_parameters()}
        self._job: Job = model.solve(*mean).job
        self.system = cast(NetworkSystem, self._job.system)

    @cached_property
    def windings(self) -> tuple[Tensor, Tensor]:
        """The service transformers' Z⁻¹ and B."""
        return self.model.windings.branches(torch.stack([self._parameters[k] for k in TRANSFORMER_PARAMETERS], -1))

    def points(self, inputs: Sequence[Tensor]) -> Iterator[Point]:
        """The power flow for these (runs, steps or 1, columns) inputs, chunk by chunk."""
        steps = max(values.shape[1] for values in inputs)
        p, q, source, *positions = (values.expand(-1, steps, -1) for values in inputs)
        moved = positions[0].long() if positions else None
        job = replace(self._job, p_kw=p, q_kvar=q, source=source, positions=moved)
        for some, state in job.states():
            yield Point(self, cast(NetworkState | DenseState, state), p[:, some], q[:, some])

    def point(self, shift: Sequence[Tensor | float] = (0.0, 0.0, 0.0)) -> Point:
        """At the mean powers and source, shifted by these."""
        inputs = [mean + change for mean, change in zip(self.mean, shift, strict=False)]
        (point,) = self.points(inputs + self.mean[3:])
        return replace(point, is_step=False)

    @cached_property
    def _centre(self) -> NetworkState | DenseState:
        return self.point().state

    @property
    def centre(self) -> Point:
        """At the mean. Kept whole, it would make a reference cycle that holds the factors long after their use."""
        return Point(self, self._centre, self.mean[0], self.mean[1], is_step=False)

    def _changes(self, *inputs: Tensor) -> Tensor:
        """(runs, meters, steps − 1) from the last step to each of the others."""
        volts = torch.cat([point.state.meter_volts.abs().log() for point in self.points(inputs)], -1)
        return volts[..., :-1] - volts[..., -1:]

    @cached_property
    def source_effects(self) -> Tensor:
        """(runs, meters, 3) change for one per unit more on each phase of the source."""
        p, q, source, *positions = self.mean
        nudge = _NUDGE * torch.eye(4, 3, dtype=p.dtype, device=p.device)
        return self._changes(p, q, source * (1 + nudge), *positions) / _NUDGE

    @cached_property
    def source_turns(self) -> Tensor:
        """The same for one radian more."""
        p, q, source, *positions = self.mean
        nudge = _NUDGE * torch.eye(4, 3, dtype=p.dtype, device=p.device)
        return self._changes(p, q, source * (1j * nudge).exp(), *positions) / _NUDGE

    @cached_property
    def mean_drop(self) -> Tensor:
        """(runs, meters, 1) how far the mean load lowers the voltages."""
        p, q, *rest = self.mean
        return self._changes(torch.cat([0 * p, p], 1), torch.cat([0 * q, q], 1), *rest)

    @cached_property
    @torch.no_grad()
    def resistive_drop(self) -> Tensor:
        """(runs, meters, 1) how the voltages at the mean follow one factor on all lines' self resistances."""
        entries, r = self.model.feeder.entries, self._parameters["r"]
        cooler = torch.where(tensor(entries.row == entries.col, r.device), r * (1 + COOLER), r)
        volts = functional_call(self.model, self._parameters | {"r": cooler}, tuple(self.mean))
        return (volts.mT / self._centre.meter_volts.abs()).log() / COOLER

    @cached_property
    def control_effects(self) -> Tensor:
        """(runs, meters, controls) change for one position more of each control."""
        controls, p = self.model.feeder.controls, self.mean[0]
        if not controls:
            return self.source_effects[..., :0]
        start, highest = p.new_tensor([(control.start, control.highest) for control in controls]).T
        usual = self.mean[3] if len(self.mean) > 3 else start.expand(len(p), 1, -1)
        way = 1 - 2 * (usual == highest).to(p.dtype)
        return self._changes(*self.mean[:3], torch.cat([usual + torch.diag_embed(way[:, 0]), usual], 1)) * way
