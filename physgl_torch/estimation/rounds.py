"""The outer loop of the Bayesian estimators.

A round solves the power flow, looks for faults, fits the noise, takes the loss's gradient through the module,
learns the prior, and moves. Rounds on the training days give the estimate that the held-out days test; then
rounds on all days give the one that is reported.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError, InputError
from physgl_torch.estimation.folds import Fold
from physgl_torch.estimation.inference import Inference
from physgl_torch.estimation.noise import NOISE_FLOOR
from physgl_torch.estimation.posterior import Posterior, Slope
from physgl_torch.estimation.problem import Context, Fit, Problem, batch_model
from physgl_torch.estimation.slopes import slopes
from physgl_torch.flow.model import PowerFlowGNN

_HALVINGS = 6
_FEW = 25  # parameters
_FAR = 2.0  # after a step longer than this, in the measure of `tolerance`, the curvature is taken afresh
_STALE = 0.95  # and once the mean square residual is below this share of that to which the noise was fitted
_REVISIONS = 4  # rounds after which a changed diagnosis alone no longer calls for that


@dataclass
class _Run:
    inference: Inference
    key: str
    tested: Tensor | None = None  # the estimate from the training days, once it is made
    history: list[tuple[str, int, float]] = field(default_factory=list)
    curved: bool = True  # whether this round takes the curvature afresh
    noise: float = 0.0  # the mean square residual when it was last taken
    offset_weight: float = 0.0  # in the last round
    revised: bool = False  # by the last review
    proposal: tuple[Tensor, Tensor] | None = None  # the causes before the last move, and as it proposed them
    fit: Fit | None = None

    @property
    def problem(self) -> Problem:
        return self.inference.diagnosis.problem

    def folds(self) -> list[Fold]:
        return self.inference.diagnosis.folds(~self.problem.held_out if self.tested is None else None)

    def state(self) -> dict[str, Any]:
        start = None if self.proposal is None else self.proposal[0]
        return {"tested": self.tested, "start": start, "history": self.history, "inference": self.inference.state()}

    def restore(self, state: dict[str, Any]) -> None:
        inference, device = self.inference, self.inference.context.device
        inference.restore(state["inference"])
        self.history = state["history"]
        self.tested = None if state["tested"] is None else state["tested"].to(device)
        self.proposal = None if state["start"] is None else (state["start"].to(device), inference.theta)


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

    def move(self, inference: Inference, folds: list[Fold], posterior: Posterior) -> Tensor:
        """The next values of the causes."""
        raise NotImplementedError

    def fit(self, problems: Sequence[Problem], context: Context) -> list[Fit]:
        """Rounds until every run has settled. Runs that agree on their phases share one batched power flow."""
        runs = [_Run(Inference(each, context, self.directions), f"run {k}") for k, each in enumerate(problems)]
        for run in runs:
            if state := context.journal.restored(run.key):
                run.restore(state)
        models: dict[tuple, PowerFlowGNN] = {}
        while active := [run for run in runs if run.fit is None]:
            for run in active:
                run.curved = run.inference.curvature is None
                if run.curved:  # else a resumed run repeats the rounds since the curvature was taken
                    context.journal.keep(run.key, run.state)
                    _review(run)
            for batch in _batches(active):
                for run, slope in zip(batch, _slopes(batch, context, models), strict=True):
                    self._step(run, slope)
        return [run.fit for run in runs if run.fit is not None]

    def _step(self, run: _Run, slope: Slope) -> None:
        inference = run.inference
        stage = "training days" if run.tested is None and run.problem.held_out.any() else "all days"
        run.history.append((stage, len(run.history), slope.squares / slope.readings))
        inference.context.journal.note(*run.history[-1])

        if run.curved:
            run.noise = run.history[-1][2]
        alike = not run.curved and run.history[-2][0] == stage
        posterior, before = inference.posterior(slope), inference.rows
        proposal = (inference.theta, self.move(inference, run.folds(), posterior))
        inference.move_to(_calmed(posterior, run.proposal, proposal) if alike and run.proposal else proposal[1])
        run.proposal = proposal
        step = posterior.distance(inference.rows - before) / max(posterior.determined, 1)
        if (
            step > max(_FAR, self.tolerance)
            or len(run.history) == 1
            or run.history[-1][2] < _STALE * run.noise - NOISE_FLOOR**2
            or (run.revised and len(run.history) <= _REVISIONS)
        ):
            inference.curvature = None  # and so the next round reviews the problem too
        # Among thousands of parameters, the mean would hide an overshoot in the few whose curvature is unsure.
        short = max(step, posterior.unsure(inference.rows - before) / _FEW) < self.tolerance
        # Misfit passes for offsets. While they still shrink fast, each round learns more from the mean voltages.
        short &= run.curved or slope.offset_weight < 2 * (run.offset_weight + 1)
        run.offset_weight = slope.offset_weight
        # The estimate from the training days is only tested, and for that it need only be near.
        settled = inference.curvature is not None and (short or stage != "all days")
        if not settled and sum(name == stage for name, *_ in run.history) < self.max_rounds:
            return
        run.tested = tested = inference.z_ohm if run.tested is None else run.tested
        if stage == "all days":
            uncertainty = posterior.uncertainty(inference.blocks, inference.rows)
            z_ohm, rounds = inference.z_ohm.cpu().numpy(), len(run.history)
            run.fit = Fit(run.problem, z_ohm, tested.cpu().numpy(), settled, rounds, tuple(run.history), uncertainty)


def _calmed(posterior: Posterior, last: tuple[Tensor, Tensor], now: tuple[Tensor, Tensor]) -> Tensor:
    """Where a step turns back on the one before, the optimum lies between their ends (Anderson mixing)."""
    old, new = (posterior.variances.causes.change(end - start) for start, end in (last, now))
    apart = posterior.distance(new - old)
    share = (posterior.distance(new) - posterior.distance(old) + apart) / (2 * apart) if apart > 0 else 0.0
    return torch.lerp(now[1], last[1], min(max(share, 0.0), 0.6))


def _review(run: _Run) -> None:
    try:
        run.revised = run.inference.diagnosis.review(run.inference.z_ohm)
    except ConvergenceError:
        _retreat(run)
        run.revised = run.inference.diagnosis.review(run.inference.z_ohm)


def _retreat(run: _Run) -> None:
    """Halve a step that went further than the power flow can follow."""
    inference = run.inference
    if run.proposal is None:
        return
    for _ in range(_HALVINGS):
        try:
            for fold in inference.diagnosis.folds(None):
                inference.diagnosis.volts(inference.z_ohm, fold.solved)
            return
        except ConvergenceError:
            inference.move_to((inference.theta + run.proposal[0]) / 2)


def _batches(runs: list[_Run]) -> list[list[_Run]]:
    """Runs grouped by their wiring, and by the sizes of their folds."""
    batches: dict[tuple, list[_Run]] = {}
    for run in runs:
        sizes = tuple(len(fold.solved) for fold in run.folds())
        batches.setdefault((run.problem.moves, run.problem.positions is None, sizes), []).append(run)
    return list(batches.values())


def _slopes(runs: list[_Run], context: Context, models: dict[tuple, PowerFlowGNN]) -> list[Slope]:
    """The slope of each run, through one module that has them all."""
    key = (runs[0].problem.moves, len(runs))
    if key not in models:
        models.clear()
        models[key] = batch_model([run.problem for run in runs], context)
    arguments = models[key], [run.inference for run in runs], [run.folds() for run in runs]
    try:
        return slopes(*arguments)
    except ConvergenceError:
        for run in runs:
            _retreat(run)
        return slopes(*arguments)
