"""Which phase each load or single-phase lateral is really on, by whose voltage its meters follow."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis
from physgl_torch.estimation.hypotheses.pairing import Pairing
from physgl_torch.estimation.hypotheses.regression import unexplained, windows
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import median, some_steps
from physgl_torch.feeder.laterals import Lateral, find_laterals, phase_name, rephased
from physgl_torch.feeder.network import Feeder, Load
from physgl_torch.feeder.wiring import part_name, reconnections
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Claim

_STEPS = 384
_PEERS = 5
_BETTER = 0.8  # another phase must leave at most this share of the recorded phase's unexplained variance
_EVIDENCE = 20.0  # and this log-likelihood ratio


@lru_cache(maxsize=1)
def laterals_of(feeder: Feeder) -> list[Lateral]:
    """Those that have a customer of their own. One port of a load is none: its meter's order covers it."""
    ports = Counter(feeder.load_names)

    def is_own(load: Load) -> bool:
        return load.is_customer and ports[load.name] == 1

    return [lateral for lateral in find_laterals(feeder) if lateral.heads or is_own(feeder.loads[lateral.loads[0]])]


@dataclass(frozen=True)
class OtherPhase(Hypothesis):
    """Lateral number `subject` of `laterals_of` hangs on another of its choices."""

    choice: int

    rewires, dated, odds = True, True, 4.0

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """Those that explain their meters much better than the recorded phase does."""
        batch = evidence.batch
        if not batch.context.faults.phases or not (laterals := laterals_of(batch.problems[0].recorded.feeder)):
            return [[] for _ in batch.problems]
        return [
            [cls(k, choice) for k, choice in enumerate(run) if choice] for run in _best(evidence, laterals).tolist()
        ]

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """The feeder with those laterals moved."""
        laterals = laterals_of(problem.recorded.feeder)
        feeder = rephased(
            problem.feeder, problem.meter_load, [(laterals[each.subject], each.choice) for each in chosen]
        )
        return replace(problem, feeder=feeder, moves=tuple((each.subject, each.choice) for each in chosen))

    def meters(self, problem: Problem) -> np.ndarray:
        """Those on the lateral."""
        return np.flatnonzero(np.isin(problem.meter_load, laterals_of(problem.recorded.feeder)[self.subject].loads))

    def claims(self, problem: Problem) -> list[Claim]:
        """Of the branch or load at its head."""
        feeder = problem.recorded.feeder
        lateral = laterals_of(feeder)[self.subject]
        element = (
            part_name(feeder, lateral.heads[0]) if lateral.heads else f"load.{feeder.loads[lateral.loads[0]].name}"
        )
        was, now = (f"phase {phase_name(feeder, lateral.choices[k])}" for k in (0, self.choice))
        return [Claim("phase", element, was, now, "Confirm the phase in the field, and correct the record.")]

    def commands(self, problem: Problem) -> list[str]:
        """Its head is moved; what lies beyond keeps its node numbers."""
        base = problem.recorded
        return reconnections(base.feeder, self.apply(base, [self]).feeder)


def _best(evidence: Evidence, laterals: list[Lateral]) -> Tensor:
    """(runs, laterals) choices.

    On another phase a lateral's residual would change by the difference between the two phases' voltages at its bus.
    From that, each choice may take out the lateral's own voltage drop, the error that its nearest peers on that phase
    show, and the source's measured voltages: near the source, their noise is most of the difference between the phases.
    """
    batch, sample, device = evidence.batch, evidence.sample, evidence.batch.device
    some, member = some_steps(len(sample.chunk.steps), _STEPS), np.full(len(batch.feeder.loads), len(laterals))
    for k, lateral in enumerate(laterals):
        member[list(lateral.loads)] = k
    for moved_load in batch.problems[0].wiring:
        if isinstance(moved_load, Pairing):
            part = moved_load.part(batch.problems[0])
            member[moved_load.subject] = next(
                (k for k, each in enumerate(laterals) if part in each.parts), len(laterals)
            )

    def total(series: Tensor, lateral: np.ndarray) -> Tensor:
        sums = series.new_zeros(len(series), len(laterals) + 1, series.shape[2])  # one more, for those on none
        return sums.index_add_(1, tensor(lateral, device), series)[:, :-1]

    series = (sample.likelihood.centred(sample.values), sample.likelihood.valid.to(sample.values.dtype))
    at, of_meter = tensor(some, device), member[batch.problems[0].meter_load]
    error, count = (total(batch.meters.pick(each[..., at]), of_meter) for each in series)
    error, read = error / count, count > 0  # (runs, laterals, steps)

    pairs = tensor(np.array([np.resize(lateral.choices, (3, 2)) for lateral in laterals]), device)
    inputs = batch.inputs(sample.chunk.steps[some])
    volts = (pad(point.state.node_volts(), (0, 0, 0, 1)) for point in evidence.linear.points(inputs))
    level = torch.cat([(each[:, pairs[..., 0]] - each[:, pairs[..., 1]]).abs() for each in volts], -1)
    level = level / level.mean(-1, keepdim=True) - 1  # (runs, laterals, choices, steps)
    now, each = np.zeros(len(laterals), int), torch.arange(len(laterals), device=device)
    for k, choice in batch.problems[0].moves:
        now[k] = choice
    present, runs = level[:, each, tensor(now, device)], torch.arange(len(level), device=device)[:, None, None]

    powers = torch.stack([total(power.mT, member) for power in inputs[:2]], -1)
    source = inputs[2].abs()
    common = source[:, None].expand(-1, len(laterals), -1, -1)
    designs, targets = [], []
    for other in level.unbind(2):
        distance = torch.cdist(other, present).masked_fill_((each[:, None] == each) | ~read.any(2)[:, None], torch.inf)
        nearest = distance.topk(min(_PEERS, len(laterals) - 1), largest=False).indices
        peers = median(error[runs, nearest].mT).nan_to_num() if len(laterals) > 1 else 0 * powers[..., :1]
        designs.append(torch.cat([powers, peers, common], -1))
        targets.append(torch.stack([error + present - other, error + present - level[:, :, 0]], -1))
    design, target, found = (
        torch.stack(designs, 2),
        torch.stack(targets, 2),
        torch.zeros_like(read[..., 0], dtype=torch.long),
    )
    spans = windows(len(some))
    for number, (window, left) in enumerate(zip(spans, unexplained(design, target, spans), strict=True)):
        moved, staying = left.unbind(-1)
        # Where the phases hardly differ, another may win by its peers alone, so the recorded one may take any of them.
        ratio, best = (moved / staying.amin(2, keepdim=True)).nan_to_num(1.0).min(2)
        freedom = read[..., window].sum(2) - 2 * design.shape[-1]
        clear = (ratio < _BETTER ** (2 if number else 1)) & (-freedom / 2 * ratio.log() > _EVIDENCE)
        found = torch.where(found > 0, found, best * clear)
    return found
