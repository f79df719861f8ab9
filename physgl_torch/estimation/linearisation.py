"""The linear power flow of a batch, around an estimate of all its parameters."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.linear_flow import COOLER, LinearFlow
from physgl_torch.estimation.parameters.lines import Lines
from physgl_torch.flow.device import tensor

_LOAD_NUDGE, _LARGE, _MOST_LOADS = 0.05, 0.02, 8  # of a load; and of all loads, from which one moves many areas


class Linearisation(LinearFlow):
    """`values` are those of the batch's parameters.

    The loads are as the problems have them, without their own parameters. Those are known only as products with an
    impedance, and seen through their fitted values, a larger impedance would make every one of them cheaper.
    """

    def __init__(self, batch: Batch, values: Tensor) -> None:
        super().__init__(batch.rough_model(values), batch.mean_inputs, batch.total_kw)
        self.batch, self.values = batch, values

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

    @torch.no_grad()
    def per_resistance(self, steps: np.ndarray | None, modelled: Tensor) -> Tensor:
        """(runs, meter slots, steps) how the `modelled` voltages follow one factor on all lines' self resistances."""
        cooler = self.values.detach().clone()
        for block, (values,) in self.batch.stack.parts(cooler):
            if isinstance(block, Lines):
                values[..., np.flatnonzero(block.layout.is_self)] *= 1 + COOLER
        return (self.batch.modelled(cooler, steps, rough=True) - modelled).div_(COOLER)
