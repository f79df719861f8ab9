"""One run's likelihood under any set of hypotheses, on a sample of its steps."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.chunks import sample_chunk
from physgl_torch.estimation.hypotheses.hypothesis import SAMPLE_STEPS, Evidence, Hypothesis, edited
from physgl_torch.estimation.hypotheses.regression import CLEAR_OVER_DAYS, best_span, partial_spans, remainder
from physgl_torch.estimation.measurements.likelihood import fit_likelihood
from physgl_torch.estimation.problem import Edit
from physgl_torch.estimation.sampling import STD_PER_MAD, median
from physgl_torch.flow.device import tensor

_TAILS = 4.0  # degrees of freedom of Student's t for the meters' mean errors, of which wrong values leave a few large
_LEAST_LEVEL = 3e-4  # per unit: their least scale


class Trial:
    """Series are (meters, steps)."""

    def __init__(self, evidence: Evidence, run: int, steps: int = SAMPLE_STEPS) -> None:
        self.evidence, self.run, self.batch = evidence, run, evidence.batch
        self.problem = self.batch.problems[run]
        self.chunk, self.values = sample_chunk(self.problem.recorded, steps), evidence.values[run : run + 1]
        self._alone = self.batch if len(self.batch.problems) == 1 else Batch([self.problem], self.batch.context)

    def residual(self, hypotheses: Sequence[Edit], at_records: bool = False) -> tuple[Tensor, Tensor]:
        """The residuals, and (meters, steps, 3) what a wrong impedance adds to them: the voltage and the powers."""
        steps, parts = self.chunk.steps, []
        changes = {0, len(self.problem.p_kw), *(step for each in hypotheses for step in each.during or ())}
        for start, stop in pairwise(sorted(changes)):
            if len(own := steps[(start <= steps) & (steps < stop)]):
                problem = edited(
                    self.problem, [h for h in hypotheses if h.during is None or h.during[0] <= start < h.during[1]]
                )
                batch = self._alone = self._alone.revised([problem])
                modelled = batch.meters.pick(
                    batch.modelled(batch.stack.record if at_records else self.values, own, True)
                )
                powers = (each.mT[:, tensor(problem.meter_load, batch.device)] for each in batch.inputs(own)[:2])
                parts.append(torch.stack([batch.meters.pick(batch.measured(own)) - modelled, modelled, *powers], -1)[0])
        whole = torch.cat(parts, 1)
        return whole[..., 0], whole[..., 1:]

    def cost(self, hypotheses: Sequence[Edit], far_reaching: bool) -> float:
        """The negative log posterior, up to a constant; infinite if the power flow fails.

        The noise is fitted anew, and so is each meter's share of a wrong impedance, which can look much like a fault.
        """
        costs = [
            self._misfit(hypotheses, at_records, far_reaching)
            for at_records in {False, far_reaching and self.evidence.is_fitted}
        ]
        return min(costs) + sum(each.cost(self.chunk.share) for each in hypotheses)

    def _misfit(self, hypotheses: Sequence[Edit], at_records: bool, far_reaching: bool) -> float:
        try:
            residual, design = self.residual(hypotheses, at_records)
        except ConvergenceError:
            return torch.inf
        batch, linear = self.batch, self.evidence.linear
        if far_reaching:  # a wrong trunk follows the feeder's powers
            design = torch.cat([design, design[..., 1:].mean(0).expand(len(design), -1, -1)], -1)
        varying = remainder(design, residual[..., None])[..., 0].masked_fill(residual.isnan(), torch.nan)
        varying = batch.meters.spread(varying[None], torch.nan)
        # No factor is learnt and none is free, so that both sides of a test have as many parameters.
        known = batch.meters.spread(torch.cat([linear.source_effects, linear.control_effects], 2))[self.run, None]
        noise, follows = replace(batch.context.noise, serial=False), tensor(self.chunk.follows, batch.device)
        likelihood = fit_likelihood(noise, varying, batch.meters.areas, follows, known, known[..., :0], unknown=False)
        return float(likelihood.cost(varying)) + _level_cost(residual)

    def daily_gains(self, before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> np.ndarray:
        """(meters, days) how far the squares of two results of `residual` fall, around each day's own mean."""
        days, read = self.chunk.by_day(before[0]), before[0].isfinite() & after[0].isfinite()

        # What a wrong trunk would add follows the voltage as first modelled, and the feeder's powers.
        stand_ins = torch.cat([before[1][..., :1], before[1][..., 1:].mean(0).expand(len(read), -1, -1)], -1)

        def squares(residual: Tensor, design: Tensor) -> Tensor:
            source = self.evidence.source(self.chunk.steps)[self.run].expand(len(design), -1, -1)
            terms = (
                torch.cat([design[..., 1:], stand_ins, source, residual[..., None]], -1)
                .masked_fill(~read[..., None], 0)
                .mT
            )
            terms = (terms - (terms @ days / (read.to(days.dtype) @ days).clamp(min=1)[:, None]) @ days.T).mT
            terms = terms.masked_fill(~read[..., None], torch.nan)
            return remainder(terms[..., :-1], terms[..., -1:])[..., 0].square() @ days

        old, new = squares(*before), squares(*after)
        return ((old - new) / (old + new).mean(1, keepdim=True).clamp(min=1e-300)).cpu().numpy()

    def dated(self, others: Sequence[Edit], proposed: Sequence[Hypothesis]) -> list[Hypothesis]:
        """Those that help their own meters, each for the steps at which it does."""
        try:
            gains = self.daily_gains(self.residual(others), self.residual([*others, *proposed]))
        except ConvergenceError:
            return list(proposed)
        found = []
        for each in proposed:
            start, stop, t_value = best_span(gains[each.meters(self.problem)].sum(0))
            # Some run of days favours any edit by chance, so one that is dated must be clear on its own days.
            during = self._during(start, stop)
            if t_value > (CLEAR_OVER_DAYS if during else 0) or each.far_reaching:
                found.append(replace(each, during=during))
        return found

    def level_change(self, before: Tensor, after: Tensor) -> tuple[tuple[int, int] | None, float]:
        """The steps at which the second of two residuals should hold, so that the days' mean errors scatter least.

        Also the share of that scatter which it then removes. A wrong impedance is the same on all days.
        """
        days, read = self.chunk.by_day(before), before.isfinite() & after.isfinite()
        count = (read.to(days.dtype) @ days).cpu().numpy()
        old, new = ((each.masked_fill(~read, 0) @ days).cpu().numpy() / count.clip(1) for each in (before, after))
        spans, day = partial_spans(days.shape[1]), np.arange(days.shape[1])
        if not spans:
            return None, 0.0
        inside = np.array([(start <= day) & (day < stop) for start, stop in [(0, 0), (0, len(day)), *spans]]).T
        squares, sums = (new**power @ inside + old**power @ ~inside for power in (2, 1))
        never, always, *scatter = (squares - sums**2 / (count > 0).sum(1, keepdims=True).clip(1)).sum(0)
        return self._during(*spans[np.argmin(scatter)]), 1 - min(scatter) / max(min(never, always), 1e-300)

    def _during(self, start: int, stop: int) -> tuple[int, int] | None:
        """The steps of these days of the sample; None for all."""
        days = np.unique(self.chunk.day)
        edges = np.searchsorted(self.problem.days, [days[start] * (start > 0), np.append(days, 1 << 30)[stop]])
        return None if (start, stop) == (0, len(days)) else (int(edges[0]), int(edges[1]))


def _level_cost(residual: Tensor) -> float:
    """Of the meters' mean errors, around their median and with a scale of their own."""
    means = residual.nanmean(1)
    means = means[means.isfinite()]
    means = means - median(means)
    scale = (STD_PER_MAD * median(means.abs())).clamp(min=_LEAST_LEVEL)
    return float((scale.log() + (_TAILS + 1) / 2 * ((means / scale).square() / _TAILS).log1p()).sum())
