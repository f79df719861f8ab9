"""One test for every kind of hypothesis: the likelihood must rise by more than the prior odds against it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch, alike
from physgl_torch.estimation.hypotheses import KINDS
from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis, assuming
from physgl_torch.estimation.hypotheses.trial import Trial
from physgl_torch.estimation.problem import Edit, Problem

_SWEEPS = 2  # through all kinds, as one edit may uncover another
_MOST_TESTS = 12  # of one kind in one sweep
_LARGE = 0.05  # a rise of the log-likelihood, for each step, after which the residuals are taken afresh


@torch.no_grad()
def review(batch: Batch, values: Tensor, again: bool = False) -> list[Problem]:
    """The batch's problems under the hypotheses that pass the test at these values."""
    found = _sweep(Evidence(batch, values, again), KINDS, KINDS * (_SWEEPS - 1))
    return [
        old if new.hypotheses == old.hypotheses else assuming(new, new.hypotheses, batch.device)
        for old, new in zip(batch.problems, found, strict=True)
    ]


def _sweep(evidence: Evidence, kinds: Sequence[type[Hypothesis]], later: Sequence[type[Hypothesis]]) -> list[Problem]:
    """Screen each kind in turn. A run that takes a large edit goes on with new residuals, and through `later` too."""
    batch = evidence.batch
    problems, waiting = list(batch.problems), set(range(len(batch.problems)))
    for number, kind in enumerate(kinds):
        changed = []
        batch.context.journal.task(f"looking for faults, kind {KINDS.index(kind) + 1} of {len(KINDS)}")
        for run, proposed in enumerate(kind.screen(evidence) if waiting else ()):
            # An edit that hides its own readings from the fit can no longer be screened, and stays.
            held = kind.held(problems[run])
            settled = {each.subject for each in held if each.spoilt(problems[run])}
            differing = {each.subject for each in set(held) ^ set(proposed)} - settled
            if run in waiting and differing:
                new = [each for each in proposed if each.subject in differing]
                problems[run], large = _tested(Trial(evidence, run), problems[run], kind, sorted(differing), new)
                changed += [run] * large
        waiting -= set(changed)
        for members in alike([problems[run] for run in changed]):
            runs = [changed[k] for k in members]
            some = [problems[run] for run in runs]
            revised = batch.revised(some) if len(runs) == len(problems) else Batch(some, batch.context)
            rest = _sweep(
                Evidence(revised, evidence.values[runs], evidence.again),
                [*kinds[number + 1 - kind.one_by_one :], *later],
                (),
            )
            for run, problem in zip(runs, rest, strict=True):
                problems[run] = problem
    return problems


def _tested(
    trial: Trial, problem: Problem, kind: type[Hypothesis], subjects: list[int], proposed: list[Hypothesis]
) -> tuple[Problem, bool]:
    """The problem with the changes to these subjects that pass, and whether they raise the likelihood much.

    All are tried together, and then half by half if that fails.
    """
    hypotheses = list(problem.hypotheses)

    def without(some: list[int]) -> list[Edit]:
        return [each for each in hypotheses if type(each) is not kind or each.subject not in some]

    if kind.dated and (undated := [each for each in proposed if each.during is None]):
        dated = trial.dated(without([each.subject for each in proposed]), undated)
        proposed = [each for each in proposed if each.during] + dated
    if not (differing := set(without(subjects) + proposed) ^ set(hypotheses)):
        return problem, False
    if all(each.is_idle(problem) for each in differing):
        return replace(problem, hypotheses=(*without(subjects), *proposed), base=problem.recorded), False
    queue, before = [subjects], trial.cost(hypotheses, kind.far_reaching)
    lowest = before
    for _ in range(_MOST_TESTS):
        some = queue.pop(0)
        tried = without(some) + [each for each in proposed if each.subject in some]
        if (value := trial.cost(tried, kind.far_reaching)) <= lowest:
            hypotheses, lowest = tried, value
        elif len(some) > 1:
            queue += [some[: len(some) // 2], some[len(some) // 2 :]]
        if not queue:
            break
    if set(hypotheses) == set(problem.hypotheses):
        return problem, False
    if before - lowest > _LARGE * len(trial.chunk.steps):
        return assuming(problem, hypotheses, trial.batch.device, balance=False), True
    return replace(problem, hypotheses=tuple(hypotheses), base=problem.recorded), False
