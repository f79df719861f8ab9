"""How the loads with no meter differ from the powers that were guessed for them."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.estimation.linear_flow import Adjoint, Point
from physgl_torch.estimation.loads.balance import head_gain
from physgl_torch.estimation.parameters.block import FEW_LOADS, Block, Flow, real_form
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.flow.device import tensor

_SIZE = Component("load_size", 0.5, (0.1, 0.7))
_STEADY = Component("load_shape", 0.2, (0.05, 0.5))  # as a share of the load's size
_POWER_FACTOR = Component("load_power_factor", 0.15, (0.05, 0.5))  # of tan φ
_PV = Component("load_pv", 0.7)
_COINCIDENCE = Component("load_coincidence", 0.5, (0.05, 1.0))  # as a share of the load's size


class UnmeteredLoads(Block):
    """P = size · P₀ + pv · P_pv + coincidence · c + kw, and Q = size · Q₀ + tan φ · P₀ + kvar. The rest is noise.

    A guess follows the metered loads, so an error in its size would otherwise pass for one of impedance. So would
    a solar roof, which follows P_pv, the mean power of the customers who export. A guess also holds a share of the
    head's excess, so how far the load follows c, the metered total about its mean, is a value of its own.
    """

    name, is_recorded, steady = "loads", False, ("kw", "kvar")

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.loads = np.flatnonzero(problem.unmetered)
        self.items, self.columns = (
            [self.feeder.loads[k].name for k in self.loads],
            ["size", "kw", "tan_phi", "kvar", "pv", "coincidence"],
        )
        self.record = np.tile([1.0, 0, 0, 0, 0, 0], (len(self.items), 1))

    def errors(self) -> Errors:
        """One for each value. The size is a factor, unless the head takes back what all loads have in common.

        Then only their differences show, and a common factor would grow just to make those cheaper.
        """
        size = np.abs(self.problem.p_kw[:, self.loads]).mean(0)
        has_pv, has_head = bool(self.problem.exporters), self.problem.head is not None
        added = np.column_stack(np.broadcast_arrays(has_head, size, 1, size / 2, has_pv, size * has_head))
        added, scaled = (each[:, :, None] * np.eye(len(self.columns)) for each in (added, self.record * (not has_head)))
        return Errors(added, scaled, (_SIZE, _STEADY, _POWER_FACTOR, _PV, _COINCIDENCE), np.array([0, 1, 2, 1, 3, 4]))

    def zones(self) -> np.ndarray:
        """That of its bus, if they are many."""
        return super().zones() if len(self.loads) <= FEW_LOADS else self.topology.power_zone[self.loads]

    @cached_property
    def _tables(self) -> tuple[Tensor, ...]:
        """The loads, and K and A: what the head has measured of a change, K A change, is taken back."""
        gain, shares = head_gain(self.problem, self.loads)
        return tensor(self.loads, self.context.device), *(tensor(each, self.context.device) for each in (gain, shares))

    def _exported(self, p_kw: Tensor) -> Tensor:
        return p_kw[..., list(self.problem.exporters)].sum(-1) / max(len(self.problem.exporters), 1)

    @cached_property
    def _metered(self) -> tuple[Tensor, float]:
        """(loads,) weights that give the metered customers' total over its usual size, and its mean."""
        chosen = ~self.problem.unmetered & [load.is_customer for load in self.feeder.loads]
        total = self.problem.recorded.p_kw @ chosen
        size = np.abs(total).mean() or 1.0
        return tensor(chosen / size, self.context.device), total.mean() / size

    def _coincidence(self, p_kw: Tensor) -> Tensor:
        return p_kw @ self._metered[0] - self._metered[1]

    def enter(self, values: Tensor, flow: Flow) -> None:
        """As changes of the powers."""
        (loads, gain, shares), (size, kw, tan_phi, kvar, pv, coincidence) = self._tables, values[:, None].unbind(-1)
        p, q = flow.p_kw[..., loads], flow.q_kvar[..., loads]
        shared = pv * self._exported(flow.p_kw)[..., None] + coincidence * self._coincidence(flow.p_kw)[..., None]
        change = torch.complex((size - 1) * p + kw + shared, (size - 1) * q + tan_phi * p + kvar)
        change = change - change @ shares.T @ gain.T
        flow.p_kw, flow.q_kvar = (
            flow.p_kw.index_add(2, loads, change.real),
            flow.q_kvar.index_add(2, loads, change.imag),
        )

    def forms(self) -> np.ndarray:
        """From P₀, Q₀, 1, P_pv and c to P and Q."""
        forms = np.zeros((1, 6, 5, 5))
        forms[0, [0, 0, 1, 2, 3, 4, 5], [0, 1, 0, 1, 1, 0, 0], [0, 1, 2, 0, 2, 3, 4]] = 1
        return forms

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """The sensitivities to P and Q."""
        loads, gain, shares = self._tables
        per_kva = adjoint.per_kva[:, loads]
        per_kva = per_kva - shares.T @ (gain.T @ per_kva)
        return pad(real_form(per_kva[:, items, None], -1), (0, 0, 0, 3))

    def right(self, point: Point, items: Tensor) -> Tensor:
        """P₀, Q₀, 1, P_pv and c."""
        p, q = (power[..., self._tables[0][items]].mT for power in (point.p_kw, point.q_kvar))
        shared = (each(point.p_kw)[:, None].expand_as(p) for each in (self._exported, self._coincidence))
        return torch.stack([p, q, torch.ones_like(p), *shared], 2)
