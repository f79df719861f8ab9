"""One run's state between the rounds of a Bayesian estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.blocks import Blocks
from physgl_torch.estimation.curvature import Curvature, sketch
from physgl_torch.estimation.diagnosis import Diagnosis, Misfit
from physgl_torch.estimation.directions import choose_directions, direction_limit, line_parents
from physgl_torch.estimation.posterior import Posterior
from physgl_torch.estimation.problem import Context, Problem, Uncertainty
from physgl_torch.estimation.variances import Variances
from physgl_torch.flow.device import tensor


class Inference:
    """An estimate, with the prior's variances and the diagnosis that go with it."""

    def __init__(self, problem: Problem, context: Context, directions: int | None = None) -> None:
        self.context, self.most_directions = context, direction_limit(problem.feeder, directions)
        self.blocks = Blocks(problem.feeder, context.device)
        self.tree = line_parents(problem.feeder)
        self.diagnosis = Diagnosis(problem, context)
        self.causes = context.prior.causes(problem.feeder, self.blocks)
        self.variances = Variances.start(self.causes)
        self.rows = self.blocks.record
        self.theta = torch.zeros_like(self.causes.hint)
        self.curvature: Curvature | None = None

    @property
    def z_ohm(self) -> Tensor:
        """(entries,) the present estimate."""
        return self.blocks.entries(self.rows)

    def move_to(self, theta: Tensor) -> None:
        """Take these values of the causes, as far as they leave the lines physical."""
        self.theta, self.rows = theta, self.blocks.physical(self.blocks.record + self.causes.change(theta))

    @torch.no_grad()
    def posterior(self, misfit: Misfit, gradient: Tensor) -> Posterior:
        """Expand the loss around the present estimate, given its (entries,) complex gradient, and learn the prior.

        The curvature is that of the last call, unless `curvature` has been set to None.
        """
        if self.curvature is None:
            # A kind of error that has shrunk must be able to return, so it keeps some of its directions.
            generous = replace(self.variances, scale=torch.maximum(self.variances.scale, self.causes.start / 5))
            linear, prior = self.diagnosis.at(self.z_ohm), generous.line_covariances()
            directions = choose_directions(self.blocks, self.tree, prior, *sketch(linear, misfit), self.most_directions)
            self.curvature = Curvature.of(linear, misfit, directions, self.blocks)
        change, curvature = self.rows - self.blocks.record, self.curvature.over(len(misfit.steps))
        posterior = Posterior(self.variances, curvature, change, self.blocks.rows(gradient))
        posterior.learn()
        self.variances = posterior.variances
        return posterior

    def laplace(self, z_ohm: np.ndarray) -> Uncertainty:
        """Error bars for an estimate that another method made from the steps that are not held out."""
        self.rows = self.blocks.rows(tensor(z_ohm, self.context.device))
        linear, problem = self.diagnosis.at(self.z_ohm), self.diagnosis.problem
        with torch.enable_grad():
            volts = linear.model(*problem.inputs(self.context.device))
            misfit = self.diagnosis.misfit(linear, volts, ~problem.held_out)
            gradient = torch.autograd.grad(misfit.loss(volts), (linear.model.r, linear.model.x))
        return self.posterior(misfit, torch.complex(*gradient)).uncertainty(self.blocks, self.rows)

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
