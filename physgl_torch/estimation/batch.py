"""Problems on one network, stacked so that every tensor starts with the runs."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from physgl_torch.estimation.parameters.stack import Stack
from physgl_torch.estimation.prior.line_errors import line_codes
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.slots import Slots
from physgl_torch.estimation.topology import topology_of
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN, varies_transformers
from physgl_torch.flow.network_transition import ROUGH, NetworkTransition


def _network(problem: Problem) -> Hashable:
    return problem.wiring, problem.feeder.meter_nodes.tobytes()


def alike(problems: Sequence[Problem]) -> list[list[int]]:
    """Indices of those that can form a batch, among problems whose recorded networks differ in impedances alone."""
    found: dict[Hashable, list[int]] = {}
    for k, problem in enumerate(problems):
        codes = line_codes(problem.feeder) if len(problems) > 1 else ()
        masks = (
            problem.has_volts,
            problem.held_out,
            problem.follows,
            problem.days,
            problem.half_hours,
            problem.unmetered,
            problem.loads_without_q,
            problem.exporters,
            codes,
        )
        head = None if problem.head is None else problem.head.kva.shape
        key = (_network(problem), problem.source_measured, head, *(np.asarray(mask).tobytes() for mask in masks))
        found.setdefault(key, []).append(k)
    return list(found.values())


class Batch:
    """Problems that are `alike`, with their parameters and the module that solves them together."""

    def __init__(self, problems: Sequence[Problem], context: Context) -> None:
        self.problems, self.context, self.device = list(problems), context, context.device
        self.feeder, self.topology = problems[0].feeder, topology_of(problems[0].feeder)
        self.stack = Stack(problems, context, self.topology)
        self.meters = Slots.of(self.topology.zones.meter_area, (self.topology.zones.areas,), self.device)
        self._models: dict[bool, PowerFlowGNN] = {}

    def revised(self, problems: Sequence[Problem]) -> "Batch":
        """A batch of the same runs under other hypotheses, which keeps what still holds."""
        if all(new is old for new, old in zip(problems, self.problems, strict=True)):
            return self
        if _network(problems[0]) != _network(self.problems[0]):
            return Batch(problems, self.context)
        batch = copy.copy(self)
        batch.problems = list(problems)
        for name in ("mean_inputs", "total_kw"):
            vars(batch).pop(name, None)
        return batch

    def stacked(self, arrays: Sequence[np.ndarray]) -> Tensor:
        """One array for each run, as one tensor."""
        return tensor(np.stack(arrays) if len(arrays) > 1 else arrays[0][None], self.device)

    def _arguments(self) -> list[list[np.ndarray]]:
        moving = any(problem.positions is not None for problem in self.problems)
        names = ("p_kw", "q_kvar", "source_volts", "all_positions")[: 3 + moving]
        return [[getattr(problem, name) for problem in self.problems] for name in names]

    def inputs(self, steps: np.ndarray) -> list[Tensor]:
        """The (runs, steps, columns) arguments of `PowerFlowGNN`, with the powers as the problems have them."""
        return [self.stacked([array[steps] for array in arrays]) for arrays in self._arguments()]

    @cached_property
    def mean_inputs(self) -> list[Tensor]:
        """The same for one step of mean powers, source and positions."""
        means = [self.stacked([array.mean(0, keepdims=True) for array in arrays]) for arrays in self._arguments()]
        return means[:3] + [positions.round() for positions in means[3:]]

    @cached_property
    def total_kw(self) -> Tensor:
        """(runs, steps) of all loads."""
        return self.stacked([problem.p_kw.sum(1) for problem in self.problems])

    def _model(self, rough: bool) -> PowerFlowGNN:
        """The objective and its gradient are never rough, but come from the user's transition.

        One module's tables serve at both tolerances, unless that is of another kind.
        """
        transition = ROUGH if rough else self.context.transition
        transition = NetworkTransition() if transition == "network" else transition
        if (by_network := type(transition) is NetworkTransition) not in self._models:
            wound = by_network or (self.context.prior.transformers and varies_transformers(transition))
            self._models[by_network] = PowerFlowGNN(self.feeder, transition, len(self.problems), wound).to(self.device)
        if by_network:
            self._models[by_network].transition = cast(NetworkTransition, transition)
        return self._models[by_network]

    @torch.no_grad()
    def rough_model(self, values: Tensor) -> PowerFlowGNN:
        """The module with the network transition, set to these values."""
        model, parameters = self._model(rough=True), self.stack.flow(values, *self.mean_inputs[:2]).parameters
        for name, parameter in parameters.items():
            getattr(model, name).copy_(parameter)
        return model

    def modelled(self, values: Tensor, steps: np.ndarray | None, rough: bool = False) -> Tensor:
        """(runs, meter slots, steps) logarithms of the module's voltages, with their gradient. None: at the mean."""
        p, q, *rest = self.mean_inputs if steps is None else self.inputs(steps)
        model, flow = self._model(rough), self.stack.flow(values, p, q)
        parameters = {name: value for name, value in flow.parameters.items() if hasattr(model, name)}
        p, q = flow.p_kw, flow.q_kvar
        if flow.port_factors is not None:
            (ports, factors), load = flow.port_factors, model.terminals.port_load
            p, q = (each.index_select(2, load).mul_(model.terminals.port_va_per_kw[:, 0] / 1e3) for each in (p, q))
            p, q = (each.index_copy_(2, ports, each.index_select(2, ports) * factors[:, None]) for each in (p, q))
        return self.meters.spread(functional_call(model, parameters, (p, q, *rest)).log().mT)

    def measured(self, steps: np.ndarray) -> Tensor:
        """The same of the readings, with NaN in gaps and in the padding."""
        volts = self.stacked([problem.v_volt[steps] for problem in self.problems])
        return self.meters.spread(volts.log().mT, torch.nan)
