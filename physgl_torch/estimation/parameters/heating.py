"""Lines that their own current warms. The resistance at high load would otherwise pass for that at all times."""

import numpy as np
from torch import Tensor

from physgl_torch.estimation.linear_flow import LinearFlow, Point
from physgl_torch.estimation.parameters.block import Block
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology

_RISE = Component("heating", 0.08)  # that of 20 kelvin


class Heating(Block):
    """All self resistances rise by `rise` from no load to the peak, with the square of the feeder's load u.

    So a meter moves by its resistive drop at the mean load times u (u² − mean u²). Only the part of that which is not
    linear in u tells it from a higher resistance.
    """

    name, is_recorded = "heating", False

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.items, self.columns = ["lines"] * (context.noise.serial and context.prior.transformers), ["rise"]
        self.record = np.zeros((len(self.items), 1))

    def errors(self) -> Errors:
        """One."""
        return Errors(np.ones((1, 1, 1)), np.zeros((1, 1, 1)), (_RISE,), np.zeros(1, int))

    @staticmethod
    def _series(linear: LinearFlow, p_kw: Tensor, is_step: bool = True) -> Tensor:
        """(runs, steps) about a mean of zero. Away from real steps, as at the mean, only its linear part counts."""
        total, at = linear.total_kw, p_kw.sum(2)
        size, square = total.abs().mean(1, keepdim=True).clamp(min=1e-9), total.square()
        mean, peak = square.mean(1, keepdim=True), square.amax(1, keepdim=True).clamp(min=1e-9)
        of_total, of_these = (each * (each.square() - mean) / (size * peak) for each in (total, at))
        if is_step:
            return of_these - of_total.mean(1, keepdim=True)
        centred = total - total.mean(1, keepdim=True)
        slope = (centred * of_total).sum(1, keepdim=True) / centred.square().sum(1, keepdim=True).clamp(min=1e-9)
        return slope * (at - total.mean(1, keepdim=True))

    def drift(self, values: Tensor, linear: LinearFlow, steps: np.ndarray) -> Tensor:
        """By its pattern."""
        return values * linear.resistive_drop * self._series(linear, linear.total_kw[:, steps, None])[:, None]

    def patterns(self, linear: LinearFlow) -> Tensor:
        """The drop."""
        return linear.resistive_drop

    def right(self, point: Point, items: Tensor) -> Tensor:
        """The series."""
        return self._series(point.linear, point.p_kw, point.is_step)[:, None, None][:, items]
