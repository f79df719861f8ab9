"""Steady errors that many meters share. Left out, they would pass for wrong impedances or ratios."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.linear_flow import LinearFlow, Point
from physgl_torch.estimation.parameters.block import Block
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology

# A meter of class 0.2 is within about 0.1 %; now and then one is out of its class.
GAIN = Component("gain", 1e-3, (2e-6, 0.05), gross=0.01, share=1e-3)
# The source's instruments are taken to be like the meters. With a gross error as large as a tap's, a feeder on which
# most transformers have the wrong ratio would pass for one with a wrong instrument.
_INSTRUMENT = replace(GAIN, gross=3e-3, share=0.1)
_SET_POINT = Component("source", 0.03)  # of a source that is not measured
_HIDDEN_LOAD = Component("hidden_load", 1e-3, gross=0.1, share=0.1)  # as a share of the mean load
_BANK = Component("position", 1e-3, gross=1.0, share=0.05)  # that nothing switches, but that may be dead
_POSITION = Component("position", 1e-3, gross=3.0, share=0.3)


class Levels(Block):
    """The source's gain in all phases and in each, steady load that no meter sees, and each control's mean position."""

    name, is_recorded, steady = "levels", False, ("level",)

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.items = ["source", "source a", "source b", "source c", "load", *(c.name for c in self.feeder.controls)]
        self.columns, self.record = ["level"], np.zeros((len(self.items), 1))

    def errors(self) -> Errors:
        """One for each. A control whose position is given has none."""
        source = 0 if self.problem.source_measured else 1
        component = np.array([source] * 4 + [3] + [2 if each.automatic else 4 for each in self.feeder.controls])[
            :, None
        ]
        added = np.append(np.ones(5), ~self.problem.given_controls * self.context.faults.controls)[:, None, None]
        return Errors(added, 0 * added, (_INSTRUMENT, _SET_POINT, _POSITION, _HIDDEN_LOAD, _BANK), component)

    def zones(self) -> np.ndarray:
        """The hub, but for small capacitors."""
        return np.append(super().zones()[: -len(self.feeder.controls) or None], self.topology.control_zone)

    def patterns(self, linear: LinearFlow) -> Tensor:
        """From the power flow at the mean load."""
        source, drop = linear.source_effects, linear.mean_drop
        return torch.cat([source.sum(2, keepdim=True), source, drop, linear.control_effects], 2)

    def shift(self, values: Tensor, linear: LinearFlow) -> Tensor:
        """Each by its pattern."""
        return (self.patterns(linear) @ values)[..., 0]

    def right(self, point: Point, items: Tensor) -> Tensor:
        """The same at every step."""
        return point.p_kw.new_ones(len(point.p_kw), len(items), 1, point.p_kw.shape[1])
