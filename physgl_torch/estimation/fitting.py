"""One batch of cases from readings to fits with error bars, whole or in partitions."""

import time
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import torch

from physgl_torch.estimation.batch import Batch, alike
from physgl_torch.estimation.batching import Inputs
from physgl_torch.estimation.bayes.beliefs import laplace, prior_beliefs
from physgl_torch.estimation.bayes.rounds import Rounds
from physgl_torch.estimation.hypotheses.review import review
from physgl_torch.estimation.merging import merge, with_own_bars
from physgl_torch.estimation.paper.partition import split
from physgl_torch.estimation.problem import Context, Estimator, Fit, Problem
from physgl_torch.estimation.screening import screen
from physgl_torch.estimation.validation import fitted_values, why_hopeless


def fit_batch(
    cases: list[Inputs],
    seeds: list[int],
    estimator: Estimator,
    context: Context,
    holdout: float,
    executor: Executor | None,
) -> tuple[list[Fit], list[str | None], dict[str, float]]:
    """For the cases of one batch: their fits, why each was not fitted if so, and the batch's seconds."""
    began = time.perf_counter()
    context.journal.stage("screening the readings")
    problems, reasons = _screen(cases, seeds, context, holdout)
    screened = time.perf_counter()
    if cases[0][1].boundaries:
        fits = _fit_in_parts(cases, problems, seeds, estimator, context, holdout, executor)
    else:
        fits = _fit(problems, reasons, estimator, context)
    return fits, reasons, {"screening": screened - began, "fit": time.perf_counter() - screened}


def _screen(
    cases: list[Inputs], seeds: list[int], context: Context, holdout: float
) -> tuple[list[Problem], list[str | None]]:
    problems = [
        screen(*case, context.faults, holdout, seed, context.device) for case, seed in zip(cases, seeds, strict=True)
    ]
    return problems, [why_hopeless(problem, readings) for problem, (_, readings) in zip(problems, cases, strict=True)]


def _fit_in_parts(
    cases: list[Inputs],
    problems: list[Problem],
    seeds: list[int],
    estimator: Estimator,
    context: Context,
    holdout: float,
    executor: Executor | None,
) -> list[Fit]:
    parts = [split(*case) for case in cases]
    with ThreadPoolExecutor(min(len(parts[0]), torch.get_num_threads())) as threads:
        try:
            jobs = [
                (executor or threads).submit(
                    _fit_part,
                    [(part.feeder, part.readings) for part in same],
                    seeds,
                    estimator,
                    replace(context, journal=context.journal.scoped(f"part {k}")),
                    holdout,
                )
                for k, same in enumerate(zip(*parts, strict=True))
            ]
            pieces = list(zip(*(job.result() for job in jobs), strict=True))
        except BaseException:
            context.journal.end()  # stops the other threads
            raise
    fits = [merge(_unfitted(each, context), own) for each, own in zip(problems, pieces, strict=True)]
    return [_reviewed(fit, context) for fit in fits]


def _fit_part(
    cases: list[Inputs], seeds: list[int], estimator: Estimator, context: Context, holdout: float
) -> list[Fit]:
    return _fit(*_screen(cases, seeds, context, holdout), estimator, context)


def _fit(problems: list[Problem], reasons: list[str | None], estimator: Estimator, context: Context) -> list[Fit]:
    """A fit with error bars for each problem; the records, where there is a reason not to try."""
    fits = {k: _unfitted(problems[k], context) for k, reason in enumerate(reasons) if reason}
    batches: dict[tuple, dict[int, Problem]] = {}
    for k, problem in enumerate(problems):
        if k not in fits:
            if not isinstance(estimator, Rounds):  # which review their problems as they go
                problem = _reviewed(_unfitted(problem, context), context).problem
            key = (problem.wiring, problem.positions is None)
            batches.setdefault(key, {})[k] = problem
    for batch in batches.values():
        with torch.enable_grad():
            own = replace(context, journal=context.journal.scoped(f"from {min(batch)}"))
            fits |= zip(batch, estimator.fit(list(batch.values()), own), strict=True)

    # Another method's estimate is of the lines alone, and so are its error bars.
    of_lines = replace(context, prior=replace(context.prior, transformers=False), transition="network")
    for k, fit in fits.items():
        if fit.uncertainty:
            fits[k] = with_own_bars(fit, fit.beliefs or prior_beliefs(Batch([fit.problem], of_lines).stack)[0])
    bare = [k for k, fit in sorted(fits.items()) if not fit.beliefs]
    for members in alike([fits[k].problem for k in bare]):
        some = [fits[bare[k]] for k in members]
        together = Batch([fit.problem for fit in some], of_lines)
        for k, fit, beliefs in zip(members, some, laplace(together, fitted_values(together, some)), strict=True):
            fits[bare[k]] = replace(fit, beliefs=beliefs)
    return [fit for _, fit in sorted(fits.items())]


def _unfitted(problem: Problem, context: Context) -> Fit:
    """The records, with the prior's error bars."""
    z_ohm = problem.feeder.entries.z_ohm
    return Fit(problem, z_ohm, z_ohm, True, 0, (), beliefs=prior_beliefs(Batch([problem], context).stack)[0])


def _reviewed(fit: Fit, context: Context) -> Fit:
    """With the hypotheses that its problem's residuals show at its values."""
    if not fit.problem.has_volts.any():
        return fit
    batch = Batch([fit.problem], context)
    return replace(fit, problem=review(batch, fitted_values(batch, [fit], tested=True))[0])
