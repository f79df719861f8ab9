"""What the solver asks of a kind of parameter."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.linear_flow import Adjoint, LinearFlow, Point
from physgl_torch.estimation.prior.components import Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.estimation.zones import HUB
from physgl_torch.results.findings import Finding

FEW_LOADS = 400  # so many fit in the hub, where what they share can be estimated


@dataclass
class Flow:
    """The parameters and powers that the module is about to be called with."""

    p_kw: Tensor  # (runs, steps, loads)
    q_kvar: Tensor
    parameters: dict[str, Tensor] = field(default_factory=dict)
    port_factors: tuple[Tensor, Tensor] | None = None  # some ports, and (runs, those) factors on their equal shares


class Block:
    """All items of one kind in one problem: the lines, say. Each item has a row of values.

    To first order, one more of an item's value w moves a meter at a step by leftᵀ forms[w] right, where `left` depends
    on the meter alone and `right` on the step alone. Tensors start with the runs, and one run's block serves a batch.
    """

    name: ClassVar[str]
    is_recorded: ClassVar[bool] = True  # whether the values are part of the user's model, or only of the fit
    # Columns whose `right` is constant, so that the Hessian has them in the level alone. They touch the variation only
    # to second order, and then as other values do: a ratio scales the drops behind it.
    steady: ClassVar[tuple[str, ...]] = ()
    items: list[str]
    columns: list[str]
    record: np.ndarray  # (items, values)
    parts: np.ndarray  # (items,) their places in `feeder.parts`, if they are recorded
    loads: np.ndarray = np.zeros(0, int)  # (items,) their places in `feeder.loads`, if they are of powers

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        self.problem, self.feeder, self.context, self.topology = problem, problem.feeder, context, topology

    def errors(self) -> Errors:
        """The prior."""
        raise NotImplementedError

    def patterns(self, linear: LinearFlow) -> Tensor | None:
        """(runs, meters, items) for a kind that acts outside the power flow. It then needs no `forms` or `left`."""
        return None

    def forms(self) -> np.ndarray:
        """(items or 1, values, rows, rows)."""
        return np.ones((1, 1, 1, 1))

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """(runs, items, rows, columns)."""
        if (patterns := self.patterns(adjoint.point.linear)) is None:
            raise NotImplementedError
        return (patterns.mT[:, items] @ adjoint.weights)[:, :, None]

    def right(self, point: Point, items: Tensor) -> Tensor:
        """(runs, items, rows, points)."""
        raise NotImplementedError

    def enter(self, values: Tensor, flow: Flow) -> None:
        """Put (runs, items, values) into the power flow."""

    def shift(self, values: Tensor, linear: LinearFlow) -> Tensor | float:
        """(runs, meters) what they add to the meters' voltages outside it."""
        return 0.0

    def drift(self, values: Tensor, linear: LinearFlow, steps: np.ndarray) -> Tensor | None:
        """(runs, meters, steps) what they add to the variation of those voltages."""
        return None

    def bound(self, values: Tensor, record: Tensor, jacobian: Tensor) -> None:
        """Bend values that leave their bounds, in place, and their (runs, items, values, errors) Jacobian with them."""

    def zones(self) -> np.ndarray:
        """(items,) the zone outside which an item moves no meter."""
        return np.full(len(self.items), HUB)

    def groups(self) -> np.ndarray:
        """(items,) the first of the items whose values the readings see only as a sum."""
        return np.arange(len(self.items))

    def aspects(self) -> np.ndarray:
        """(aspects, values) 1 for the values that one finding would put right together."""
        return np.ones((1, len(self.columns)))

    def sizes(self, belief: Belief) -> np.ndarray:
        """(items,) each one's impedance over its record; 0 if it has none."""
        return np.zeros(len(self.items))

    def unphysical(self, belief: Belief) -> np.ndarray:
        """(items,) mask of those whose values nothing of their kind can have."""
        return np.zeros(len(self.items), bool)

    def warnings(self, belief: Belief) -> list[str]:
        """What the user should know of the estimate as a whole."""
        return []

    def table(self, belief: Belief, improved: bool) -> pd.DataFrame | None:
        """The content of the file that bears the block's name, if it has one."""
        return None

    def findings(self, belief: Belief) -> list[Finding]:
        """What is both certain and large enough to act on."""
        return []


def real_form(phasors: Tensor, sign: int) -> Tensor:
    """(..., n, columns) complex to (..., 2 n, columns) real."""
    return torch.cat([phasors.real, sign * phasors.imag], -2)


def impedance_forms(z: np.ndarray) -> np.ndarray:
    """[[R, −X], [X, R]] of (..., n, n) changes, so that Re(aᵀ z i) = real_form(a, −1)ᵀ form real_form(i, 1)."""
    return np.block([[z.real, -z.imag], [z.imag, z.real]])
