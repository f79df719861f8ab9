"""One run's state between the rounds of a Bayesian estimator."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from physgl_torch.estimation.blocks import Blocks
from physgl_torch.estimation.curvature import Curvature, sketch
from physgl_torch.estimation.diagnosis import Diagnosis, Misfit
from physgl_torch.estimation.directions import Directions, choose_directions, direction_limits, line_parents
from physgl_torch.estimation.folds import Fold
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.posterior import Posterior, Slope
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.variances import Variances
from physgl_torch.flow.device import tensor


class Inference:
    """An estimate, with the prior's variances and the diagnosis that go with it."""

    def __init__(self, problem: Problem, context: Context, directions: int | None = None) -> None:
        self.context, self.room = context, direction_limits(problem.feeder, directions)
        self.blocks = Blocks(problem.feeder, context.device)
        self.tree = line_parents(problem.feeder)
        self.diagnosis = Diagnosis(problem, context)
        self.causes = context.prior.causes(problem.feeder, self.blocks)
        self.variances = Variances.start(self.causes)
        self.rows = self.blocks.record
        self.change = torch.zeros_like(self.rows)  # that the causes make, before the lines are kept physical
        self.theta = torch.zeros_like(self.causes.hint)
        self.curvature: Curvature | None = None

    @property
    def z_ohm(self) -> Tensor:
        """(entries,) the present estimate."""
        return self.blocks.entries(self.rows)

    def move_to(self, theta: Tensor) -> None:
        """Take these values of the causes, as far as they leave the lines physical."""
        self.theta, self.change = theta, self.causes.change(theta)
        self.rows = self.blocks.physical(self.blocks.record + self.change)

    @torch.no_grad()
    def weighed(
        self, linear: Linearisation, fold: Fold, volts: Tensor, so_far: Curvature | None
    ) -> tuple[Misfit, Directions]:
        """A fold's misfit, and the directions in which to lessen it. The first fold settles both these and the noise.

        The noise lasts as long as the curvature. Fitted anew, it would no longer weigh the gradient alike.
        """
        if so_far is not None:
            return self.diagnosis.misfit(linear, fold, volts, so_far.likelihood), so_far.directions
        misfit = self.diagnosis.misfit(linear, fold, volts)
        # A kind of error that has shrunk must be able to return, so it keeps some of its directions.
        generous = replace(self.variances, scale=torch.maximum(self.variances.scale, self.causes.start / 5))
        prior = generous.line_covariances()
        directions = choose_directions(self.blocks, self.tree, prior, *sketch(linear, misfit), self.room)
        if directions.swamping > 1:
            misfit = self.diagnosis.misfit(linear, fold, volts, misfit.likelihood.noisier(directions.swamping))
        return misfit, directions

    @torch.no_grad()
    def curved(
        self, linear: Linearisation, misfit: Misfit, directions: Directions, so_far: Curvature | None
    ) -> Curvature:
        """The curvature of one more fold, added to that of those before."""
        if so_far is not None and so_far.enough:
            return so_far
        curvature = Curvature.of(linear, misfit, directions, self.blocks)
        return curvature if so_far is None else so_far + curvature

    @torch.no_grad()
    def posterior(self, slope: Slope) -> Posterior:
        """Expand the loss around the present estimate, and learn the prior.

        What it took to keep the lines physical is held as it is, so that the next step makes up for it. Otherwise
        every step would fit the readings with lines that cannot be, and the misfit of the nearest real ones would stay.
        """
        assert self.curvature is not None
        posterior = Posterior(self.variances, self.curvature, self.change, slope)
        posterior.learn()
        self.variances = posterior.variances
        return posterior

    def state(self) -> dict[str, Any]:
        """All that changes from round to round, but for the curvature."""
        problem = self.diagnosis.problem
        found = {name: getattr(problem, name) for name in ("positions", "resolved")}
        return {
            "theta": self.theta,
            "scale": self.variances.scale,
            "stretch": self.variances.stretch,
            "moves": problem.moves,
            **{name: None if values is None else tensor(values) for name, values in found.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The reverse of `state`."""
        theta, scale, stretch = (state[name].to(self.context.device) for name in ("theta", "scale", "stretch"))
        self.move_to(theta)
        self.variances = Variances(self.causes, scale, stretch)
        found = (None if state[name] is None else state[name].numpy() for name in ("positions", "resolved"))
        self.diagnosis.revise(state["moves"], *found)
