"""A meter whose clock is out by whole intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from physgl_torch.estimation.hypotheses.hypothesis import SPIKE, Evidence, Hypothesis
from physgl_torch.estimation.hypotheses.regression import unexplained
from physgl_torch.estimation.problem import LEAST_STEPS, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Claim

_STEPS = 384
_SHIFTS = (0, -1, 1, -2, 2, -3, 3, -4, 4)
_BETTER = 0.7  # a shift must leave at most this share of the unexplained variance
_EVIDENCE = 25.0  # and this log-likelihood ratio


def load_name(problem: Problem, load: int) -> str:
    """With its class."""
    found = problem.feeder.loads[load]
    return f"load.{found.name}" if found.is_customer else found.name


def shifted(problem: Problem, steps: np.ndarray, shift: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps that lie so many intervals later, and whether the series has them."""
    later, period = (steps + shift).clip(0, len(problem.follows) - 1), np.cumsum(~problem.follows)
    return later, (later == steps + shift) & (period[later] == period[steps])


@dataclass(frozen=True)
class Clock(Hypothesis):
    """The readings of load number `subject` are stamped `shift` intervals late."""

    shift: int

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """The shift at which a meter's voltage follows the model's best, but for its own drop."""
        batch, problem = evidence.batch, evidence.batch.problems[0]
        if not batch.context.faults.meters:
            return [[] for _ in batch.problems]
        some = some_steps(len(evidence.sample.chunk.steps), _STEPS)
        steps, at = evidence.sample.chunk.steps[some], tensor(some, batch.device)
        modelled, p, q = (evidence.series[name][..., at] for name in ("modelled", "p", "q"))
        load, source = tensor(problem.meter_load, batch.device), evidence.source(steps).expand(-1, p.shape[1], -1, -1)
        left = []
        for shift in _SHIFTS:
            later, exists = shifted(problem, steps, shift)
            measured = batch.meters.pick(batch.measured(later)).masked_fill(~tensor(exists, batch.device), torch.nan)
            powers = [each.mT[:, load] for each in batch.inputs(later)[:2]]
            target = measured - modelled
            target = target.masked_fill((target - target.nanmean(2, keepdim=True)).abs() > SPIKE, torch.nan)
            design = torch.cat([torch.stack([p, q, *powers], -1), source], -1)
            count = target.isfinite().sum(2)
            left.append(
                torch.where(count > LEAST_STEPS, unexplained(design, target[..., None])[0][..., 0] / count, torch.inf)
            )
        ratio, best = (torch.stack(left, 2) / left[0][..., None]).nan_to_num(1.0).min(2)
        clear = (ratio < _BETTER) & (-count / 2 * ratio.log() > _EVIDENCE)
        found = []
        for own, shifts in zip(batch.problems, (best * clear).tolist(), strict=True):
            total = {each.subject: each.shift for each in cls.held(own)}
            for subject, number in {int(k): n for k, n in zip(own.meter_load, shifts, strict=True) if n}.items():
                total[subject] = total.get(subject, 0) + _SHIFTS[number]
            found.append([cls(subject, shift) for subject, shift in total.items() if shift])
        return found

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """Powers and voltages move together. Where the series ends, the power stays and the voltage is a gap."""
        p, q, v = (each.copy() for each in (problem.p_kw, problem.q_kvar, problem.v_volt))
        for each in chosen:
            later, exists = shifted(problem, np.arange(len(p)), each.shift)
            meters = each.meters(problem)
            p[:, each.subject], q[:, each.subject] = p[later, each.subject], q[later, each.subject]
            v[:, meters] = np.where(exists[:, None], v[np.ix_(later, meters)], np.nan)
        return replace(problem, p_kw=p, q_kvar=q, v_volt=v)

    def meters(self, problem: Problem) -> np.ndarray:
        """Its own."""
        return np.flatnonzero(problem.meter_load == self.subject)

    def claims(self, problem: Problem) -> list[Claim]:
        """Of the meter's load."""
        found = f"{abs(self.shift)} interval(s) {'fast' if self.shift > 0 else 'slow'}"
        return [
            Claim("clock", load_name(problem, self.subject), "on time", found, "Set the meter's clock and time zone.")
        ]
