"""The power flow to first order around an estimate. Voltages are logarithms, so a change is a relative one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.parameters.lines import Lines
from physgl_torch.flow.dense import DenseState
from physgl_torch.flow.device import tensor
from physgl_torch.flow.implicit import Job
from physgl_torch.flow.model import TRANSFORMER_PARAMETERS
from physgl_torch.flow.network_transition import NetworkState, NetworkSystem

if TYPE_CHECKING:
    from physgl_torch.estimation.batch import Batch

_NUDGE = 1e-3  # of the source's voltage
_COOLER = -0.02  # of a resistance
_LOAD_NUDGE, _LARGE, _MOST_LOADS = 0.05, 0.02, 8  # of a load; and of all loads, from which one moves many areas


@dataclass(frozen=True)
class Point:
    """The power flow at some operating points, which are the last dimension of its tensors."""

    linear: "Linearisation"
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


class Linearisation:
    """One factorisation serves every power flow here. `values` are those of the batch's parameters.

    The loads are as the problems have them, without their own parameters. Those are known only as products with an
    impedance, and seen through their fitted values, a larger impedance would make every one of them cheaper.
    """

    def __init__(self, batch: "Batch", values: Tensor) -> None:
        self.batch, self.values, self.mean = batch, values, batch.mean_inputs
        self.model = batch.rough_model(values)
        self._job: Job = self.model.solve(*self.mean).job
        self.system = cast(NetworkSystem, self._job.system)

    @cached_property
    def windings(self) -> tuple[Tensor, Tensor]:
        """The service transformers' Z⁻¹ and B."""
        parameters = self.batch.stack.flow(self.values, *self.mean[:2]).parameters
        return self.model.windings.branches(torch.stack([parameters[name] for name in TRANSFORMER_PARAMETERS], -1))

    def points(self, inputs: Sequence[Tensor]) -> Iterator[Point]:
        """The power flow for these (runs, steps or 1, columns) inputs, stretch by stretch."""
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
    def unmetered_effects(self) -> Tensor:
        """(runs, meters, count) change for more P, and for more Q, at each of the largest loads with no meter."""
        (p, q, *rest), problem = self.mean, self.batch.problems[0]
        size = np.abs([load.kw for load in problem.feeder.loads])
        large = problem.unmetered & (size > _LARGE * size.sum())
        loads = np.argsort(-size * large, kind="stable")[: min(int(large.sum()), _MOST_LOADS)]
        if not len(loads):
            return self.source_effects[..., :0]
        nudge = _LOAD_NUDGE * size * (loads[:, None] == np.arange(len(size)))
        more_p, more_q = (
            p.new_tensor(np.vstack([*each, 0 * size])) for each in ((nudge, 0 * nudge), (0 * nudge, nudge))
        )
        return self._changes(p + more_p, q + more_q, *rest)

    @cached_property
    def hidden_effects(self) -> Tensor:
        """(runs, meters) the change for the powers that the hypotheses leave unknown, in their own service areas."""
        (p, *rest), area = self.mean, self.batch.topology.zones.meter_area
        more, near = np.zeros((len(self.values), 2, p.shape[2])), np.zeros((len(self.values), len(area)), bool)
        for run, problem in enumerate(self.batch.problems):
            for each in filter(lambda each: each.unknown_kw(), problem.hypotheses):
                more[run, 0, each.subject] = each.unknown_kw()
                near[run] |= np.isin(area, area[each.meters(problem)])
        return self._changes(p + tensor(more, p.device), *rest)[..., 0] * tensor(near, p.device)

    @cached_property
    def mean_drop(self) -> Tensor:
        """(runs, meters, 1) how far the mean load lowers the voltages."""
        p, q, *rest = self.mean
        return self._changes(torch.cat([0 * p, p], 1), torch.cat([0 * q, q], 1), *rest)

    @torch.no_grad()
    def per_resistance(self, steps: np.ndarray | None, modelled: Tensor) -> Tensor:
        """(runs, meter slots, steps) how the `modelled` voltages follow one factor on all lines' self resistances."""
        cooler = self.values.detach().clone()
        for block, (values,) in self.batch.stack.parts(cooler):
            if isinstance(block, Lines):
                values[..., np.flatnonzero(block.layout.is_self)] *= 1 + _COOLER
        return (self.batch.modelled(cooler, steps, rough=True) - modelled).div_(_COOLER)

    @cached_property
    @torch.no_grad()
    def resistive_drop(self) -> Tensor:
        """(runs, meters, 1) the same at the mean."""
        return self.batch.meters.pick(self.per_resistance(None, self.batch.modelled(self.values, None, rough=True)))

    @cached_property
    def control_effects(self) -> Tensor:
        """(runs, meters, controls) change for one position more of each control."""
        controls, p = self.batch.feeder.controls, self.mean[0]
        if not controls:
            return self.source_effects[..., :0]
        start, highest = p.new_tensor([(control.start, control.highest) for control in controls]).T
        usual = self.mean[3] if len(self.mean) > 3 else start.expand(len(p), 1, -1)
        way = 1 - 2 * (usual == highest).to(p.dtype)
        return self._changes(*self.mean[:3], torch.cat([usual + torch.diag_embed(way[:, 0]), usual], 1)) * way
