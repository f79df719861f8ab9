"""The reactive power of customers whose meters give none."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.linear_flow import Adjoint, Point
from physgl_torch.estimation.loads.balance import head_gives_power_factor
from physgl_torch.estimation.parameters.block import FEW_LOADS, Block, Flow
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.flow.device import tensor

# Not learnt: the voltages show only R + X tan φ, so a smaller scale would just hand the error to the impedances.
_TAN_PHI = Component("power_factor", 0.15)
_STEADY = Component("steady_kvar", 0.1)  # as a share of the load's size
_OF_CLASS = Component("class_power_factor", 0.1)  # a model gives all customers of a class one power factor, by custom
_MOST_CLASSES = 8


class PowerFactors(Block):
    """Q = Q₀ + tan φ · P + kvar, where Q₀ is the guess.

    Where the head has measured how the total Q follows the total P, a customer's tan φ changes at the others' cost.
    """

    name, is_recorded, steady = "power_factors", False, ("kvar",)

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.loads = np.array(problem.loads_without_q, int)
        self.items, self.columns = [self.feeder.loads[k].name for k in self.loads], ["tan_phi", "kvar"]
        self.record = np.zeros((len(self.items), 2))

    def errors(self) -> Errors:
        """One for each value, and one for each class of customers with the same recorded power factor."""
        size, loads = np.abs(self.problem.p_kw[:, self.loads]).mean(0), [self.feeder.loads[k] for k in self.loads]
        classes, code = np.unique([round(load.kvar / (load.kw or 1), 2) for load in loads], return_inverse=True)
        added = np.zeros((len(size), 2, 3))
        added[:, 0, 0], added[:, 1, 1], added[:, 0, 2] = 1, size, len(size) <= FEW_LOADS
        code *= len(classes) <= _MOST_CLASSES
        return Errors(added, 0 * added, (_TAN_PHI, _STEADY, _OF_CLASS), np.arange(3), code=code, shared=1)

    def zones(self) -> np.ndarray:
        """That of its bus, if they are many."""
        return super().zones() if len(self.loads) <= FEW_LOADS else self.topology.power_zone[self.loads]

    @cached_property
    def _index(self) -> Tensor:
        return tensor(self.loads, self.context.device)

    @cached_property
    def _shares(self) -> Tensor:
        """(items,) of a change in the total P; zeros if the head says nothing."""
        p_kw = self.problem.recorded.p_kw[:, self.loads]
        total = p_kw.sum(1) - p_kw.sum(1).mean()
        shares = total @ p_kw / (total @ total or 1.0)
        return tensor(shares * head_gives_power_factor(self.problem), self.context.device)

    def enter(self, values: Tensor, flow: Flow) -> None:
        """As a change of Q."""
        tan_phi, kvar = values[:, None].unbind(-1)
        p_kw = flow.p_kw[..., self._index]
        taken_back = (tan_phi @ self._shares)[..., None] * p_kw.sum(2, keepdim=True) * self._shares
        flow.q_kvar = flow.q_kvar.index_add(2, self._index, tan_phi * p_kw + kvar - taken_back)

    def forms(self) -> np.ndarray:
        """From P and 1 to its own Q, and from its share of the total P to the others'."""
        forms = np.zeros((1, 2, 3, 3))
        forms[0, [0, 0, 1], [0, 1, 0], [0, 2, 1]] = 1, -1, 1
        return forms

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """The sensitivities to its own Q, and to that of all."""
        per_kvar = -adjoint.per_kva.imag[:, self._index]
        own = per_kvar[:, items]
        return torch.stack([own, (self._shares @ per_kvar)[:, None].expand_as(own), torch.zeros_like(own)], 2)

    def right(self, point: Point, items: Tensor) -> Tensor:
        """P, 1 and its share of the total P."""
        p = point.p_kw[..., self._index].mT
        own = p[:, items]
        return torch.stack([own, torch.ones_like(own), self._shares[items, None] * p.sum(1, keepdim=True)], 2)
