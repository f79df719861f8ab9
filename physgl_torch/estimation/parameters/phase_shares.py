"""How a three-phase customer's power, of which the meter gives only the total, falls on its phases."""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from physgl_torch.estimation.linear_flow import Adjoint, Point
from physgl_torch.estimation.parameters.block import Block, Flow, real_form
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.flow.device import tensor

_UNEQUAL = Component("phase_share", 0.05, (0.002, 0.4))


class PhaseShares(Block):
    """A phase draws its value times a third of the power. A lasting excess would pass for a wrong mutual impedance."""

    name, is_recorded = "phase_shares", False

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.counts = np.array([len(load.ports) for load in self.feeder.loads])
        self.loads = np.flatnonzero((self.counts == 3) & ~problem.unmetered & context.prior.transformers)
        self.items, self.columns = [self.feeder.loads[k].name for k in self.loads], ["first", "second", "third"]
        self.record = np.ones((len(self.items), 3))

    def errors(self) -> Errors:
        """Two that leave the total alone."""
        added = np.tile(helmert(3).T, (len(self.items), 1, 1))
        return Errors(added, 0 * added, (_UNEQUAL,), np.zeros(2, int))

    def zones(self) -> np.ndarray:
        """That of its bus."""
        return self.topology.power_zone[self.loads]

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor]:
        """The loads, and their (items, 3) ports."""
        ports = (self.counts.cumsum() - self.counts)[self.loads, None] + np.arange(3)
        return tensor(self.loads, self.context.device), tensor(ports, self.context.device)

    def enter(self, values: Tensor, flow: Flow) -> None:
        """As factors on the ports' equal shares."""
        flow.port_factors = self._tables[1].flatten(), values.flatten(1)

    def forms(self) -> np.ndarray:
        """A value joins its own port's rows."""
        return (np.tile(np.eye(3), 2)[:, :, None] * np.eye(6))[None]

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """The sensitivities to a third of a kW, and of a kvar, at each port."""
        return real_form(adjoint.power[:, self._tables[1][items]] * (1e3 / 3), -1)

    def right(self, point: Point, items: Tensor) -> Tensor:
        """P and Q, once for each port."""
        p, q = (power[..., self._tables[0][items]].mT for power in (point.p_kw, point.q_kvar))
        return torch.stack([p, p, p, q, q, q], 2)
