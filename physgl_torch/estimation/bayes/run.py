"""One run's state between rounds, which is also what a checkpoint keeps of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.migration import migrated
from physgl_torch.estimation.bayes.variances import Variances
from physgl_torch.estimation.hypotheses import restored, stored
from physgl_torch.estimation.hypotheses.hypothesis import assuming
from physgl_torch.estimation.problem import Context, Fit, Problem
from physgl_torch.flow.device import tensor


@dataclass(eq=False)
class Run:
    """`learnt` holds θ, then the fields of `Variances`; it is empty before the first step."""

    key: str
    problem: Problem
    learnt: tuple[Tensor, ...] = ()
    tested: dict[str, np.ndarray] = field(default_factory=dict)  # the values from the training days, once they are made
    history: list[tuple[str, int, float]] = field(default_factory=list)
    unreviewed: bool = True  # whether the hypotheses are to be tested at the present values
    fit: Fit | None = None

    @property
    def training(self) -> bool:
        """Whether the held-out days are still kept back."""
        return bool(self.problem.held_out.any()) and not self.tested

    @property
    def stage(self) -> str:
        """As history.csv has it."""
        return "training days" if self.training else "all days"

    def state(self) -> dict[str, Any]:
        """Tensors and plain values."""
        return {
            "learnt": [each.clone() for each in self.learnt],  # a view would store its whole batch
            "tested": {name: tensor(values) for name, values in self.tested.items()},
            "history": self.history,
            "unreviewed": self.unreviewed,
            "hypotheses": [stored(each) for each in self.problem.hypotheses],
        }

    @classmethod
    def resumed(cls, problem: Problem, context: Context, key: str) -> "Run":
        """As the journal has it; else a new one."""
        if not (state := context.journal.restored(key)):
            return cls(key, problem)
        if "inference" in state:
            state = migrated(state, problem, context)
        return cls(
            key,
            assuming(problem, [restored(each) for each in state["hypotheses"]], context.device),
            tuple(each.to(context.device) for each in state["learnt"]),
            {name: values.numpy() for name, values in state["tested"].items()},
            state["history"],
            state["unreviewed"],
        )


def gather(runs: list[Run], batch: Batch) -> tuple[Tensor, Variances]:
    """θ and the variances of a batch of runs."""
    start = Variances.start(batch.stack.prior)
    first = zip(torch.zeros_like(start.excess), start.scale, start.share, start.excess, strict=True)
    rows = [run.learnt or new for run, new in zip(runs, first, strict=True)]
    theta, *learnt = (torch.stack(column) for column in zip(*rows, strict=True))
    return theta, Variances(start.components, *learnt)


def scatter(runs: list[Run], theta: Tensor, variances: Variances) -> None:
    """The reverse of `gather`."""
    for run, *learnt in zip(runs, theta, variances.scale, variances.share, variances.excess, strict=True):
        run.learnt = tuple(learnt)
