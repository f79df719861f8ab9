"""The outer loop of the Bayesian estimators.

A round tests hypotheses, fits the noise, takes the objective's gradient through the module, learns the prior's
variances, and steps. Rounds on the training days give the estimate that the held-out days test; then rounds on all
days give the one that is reported. Runs that are alike go through a round as one batch, until each has settled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError, InputError
from physgl_torch.estimation.batch import Batch, alike
from physgl_torch.estimation.bayes.beliefs import beliefs
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.posterior import Posterior, learnt
from physgl_torch.estimation.bayes.run import Run, gather, scatter
from physgl_torch.estimation.chunks import chunks
from physgl_torch.estimation.hypotheses.review import review
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.problem import Context, Fit, Problem
from physgl_torch.flow.device import tensor

_NEAR = 2.0  # in the measure of `tolerance`: after a longer step, hypotheses and gross errors are decided anew
_HALVINGS = 6


@dataclass(frozen=True, kw_only=True)
class Rounds:
    """An estimator that differs from its kin only in how it moves within a round."""

    max_rounds: int = 15
    tolerance: float = 0.2  # mean square of the last step, in standard errors of the parameters that it determines
    directions: int | None = None  # the most combinations of parameters to estimate; None: by the size of the feeder

    def __post_init__(self) -> None:
        for name in ("max_rounds", "tolerance", "directions"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise InputError(f"estimator.{name}={getattr(self, name)} must be above zero.")

    def move(self, posterior: Posterior, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Errors with an objective no higher than at `theta`, and the (runs,) squared length of the step."""
        raise NotImplementedError

    def fit(self, problems: Sequence[Problem], context: Context) -> list[Fit]:
        """Rounds until every run has settled."""
        return self._fit(problems, context, first=0)

    @torch.no_grad()
    def _fit(self, problems: Sequence[Problem], context: Context, first: int) -> list[Fit]:
        runs = [Run.resumed(each, context, f"run {k}") for k, each in enumerate(problems, first)]
        batches = _Batches(context)
        while active := [run for run in runs if run.fit is None]:
            active = [run for run in active if run.training] or active
            for run in active:
                context.journal.keep(run.key, run.state)
            context.journal.stage(f"round {len(active[0].history) + 1}, on {active[0].stage}")
            for some, batch in batches.of([run for run in active if run.unreviewed]):
                values = batch.stack.values(gather(some, batch)[0])[0]
                for run, problem in zip(some, review(batch, values, again=bool(some[0].history)), strict=True):
                    run.problem = problem
            for some, batch in batches.of(active):
                self._round(some, batch)
        return [run.fit for run in runs if run.fit is not None]

    def _round(self, runs: list[Run], batch: Batch) -> None:
        theta, objective = self._expanded(runs, batch)
        stage, journal = runs[0].stage, batch.context.journal
        for run, loss in zip(runs, objective.mean_square.tolist(), strict=True):
            run.history.append((stage, len(run.history), loss))
        journal.note(*runs[0].history[-1])
        journal.stage(f"round {len(runs[0].history)}, on {stage}: voltage error {runs[0].history[-1][2] ** 0.5:.3%}")

        variances, far = gather(runs, batch)[1], tensor([run.unreviewed for run in runs], batch.device)
        posterior = learnt(objective, variances.undecided().where(far, variances), theta)
        journal.task("trying the step")
        theta, distance = self.move(posterior, theta)
        scatter(runs, theta, posterior.variances)
        values, ended = batch.stack.values(theta)[0], {}
        for k, (run, step) in enumerate(
            zip(runs, (distance / posterior.determined.clamp(min=1)).tolist(), strict=True)
        ):
            run.unreviewed = step > max(_NEAR, self.tolerance) or len(run.history) == 1
            # The estimate from the training days is only tested, and for that it need only be near.
            settled = not run.unreviewed if run.training else step < self.tolerance and not run.unreviewed
            if settled or sum(name == stage for name, *_ in run.history) >= self.max_rounds:
                ended[k] = settled
        named = batch.stack.named(values) if ended else []
        found = beliefs(posterior, values) if ended and not runs[0].training else []
        for k, settled in ended.items():
            run = runs[k]
            run.tested = tested = run.tested or named[k]
            if found:
                z_ohm = (LineTable(batch.feeder).entries(each["lines"]) for each in (named[k], tested))
                fit = Fit(run.problem, next(z_ohm), next(z_ohm), settled, len(run.history), tuple(run.history))
                run.fit = replace(fit, beliefs=found[k], tested=tested)

    def _expanded(self, runs: list[Run], batch: Batch) -> tuple[Tensor, Objective]:
        """Values that suit the training days may fail on another, or under a new hypothesis. Those go halfway back."""
        (theta, variances), problem = gather(runs, batch), batch.problems[0]
        parts = chunks(
            problem, ~problem.held_out if runs[0].training else None, batch.context.noise.loss == "differences"
        )
        for _ in range(_HALVINGS):
            try:
                return theta, Objective(batch, parts, batch.stack.values(theta)[0], variances, self.directions)
            except ConvergenceError as error:
                if not theta[list(error.runs)].any():
                    raise
                theta[list(error.runs)] /= 2
        return theta, Objective(batch, parts, batch.stack.values(theta)[0], variances, self.directions)


class _Batches:
    """Keeps the batches that were last asked for, as they take long to set up."""

    def __init__(self, context: Context) -> None:
        self.context, self.kept = context, dict[tuple[str, ...], Batch]()

    def of(self, runs: list[Run]) -> list[tuple[list[Run], Batch]]:
        found = [[runs[k] for k in members] for members in alike([run.problem for run in runs])]
        kept = {}
        for some in found:
            key, problems = tuple(run.key for run in some), [run.problem for run in some]
            kept[key] = self.kept[key].revised(problems) if key in self.kept else Batch(problems, self.context)
        self.kept = kept or self.kept
        return list(zip(found, kept.values(), strict=True))
