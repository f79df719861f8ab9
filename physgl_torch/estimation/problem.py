"""What an estimator is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch
from torch import Tensor

from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor
from physgl_torch.flow.transition import Transition
from physgl_torch.results.journal import Journal

if TYPE_CHECKING:
    from physgl_torch.estimation.faults import Faults
    from physgl_torch.estimation.hypotheses.hypothesis import Hypothesis
    from physgl_torch.estimation.noise import Noise
    from physgl_torch.estimation.prior import Prior

LEAST_STEPS = 48  # from which anything is inferred


@dataclass(frozen=True, eq=False)
class Head:
    """The power measured into the feeder, and the loads whose power it helps to guess."""

    kva: np.ndarray  # (steps, 3) or (steps, 1) complex; either part may be NaN
    guessed: np.ndarray  # (steps, loads) mask


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Screened readings, with a power for every load at every step."""

    feeder: Feeder  # its `meter_nodes` are those of the readings, and its impedances are the records
    meter_load: np.ndarray  # (meters,)
    p_kw: np.ndarray  # (steps, loads)
    q_kvar: np.ndarray
    v_volt: np.ndarray  # (steps, meters), NaN where missing or rejected
    source_volts: np.ndarray  # (steps, 3) complex
    source_measured: bool  # if not, `source_volts` is what the model's own substation would give
    follows: np.ndarray  # (steps,) whether a step comes one interval after the one before
    held_out: np.ndarray  # (steps,) kept back, to test the result
    positions: np.ndarray | None = None  # (steps, controls) whole numbers; None while no control moves
    positions_given: np.ndarray | None = None  # (steps, controls) where the user's table says so
    resolved: np.ndarray | None = None  # (controls,) whether the readings show its position at each step
    moves: tuple[
        tuple[int, int], ...
    ] = ()  # (lateral, choice) pairs by which `feeder` departs from the recorded phases
    flags: dict[int, str] = field(default_factory=dict)  # by meter
    warnings: tuple[str, ...] = ()
    seed: int = 0
    day: np.ndarray | None = None  # (steps,) numbered from 0; None if the steps have no dates
    unmetered_loads: tuple[int, ...] = ()  # their power is a guess at every step
    loads_without_q: tuple[int, ...] = ()  # metered, but their Q is a guess at every step
    exporters: tuple[int, ...] = ()  # metered customers who often export
    head: Head | None = None
    polyphase: tuple[tuple[int, ...], ...] = ()  # the meters that are the channels of one instrument
    hypotheses: tuple["Hypothesis", ...] = ()  # by which this problem departs from `base`
    wiring: tuple["Hypothesis", ...] = ()  # those of them that `feeder` holds
    base: "Problem | None" = None
    source_angles_measured: bool = True  # if not, they are those that the model's own substation would give
    steps_per_hour: float = 1.0
    half_hour: np.ndarray | None = None  # (steps,) of the day, on the local clock

    @property
    def recorded(self) -> "Problem":
        """The same without any hypothesis, and with guesses that the head has not yet corrected."""
        return self.base or self

    @property
    def days(self) -> np.ndarray:
        """(steps,) `day`, or else blocks of 48 steps."""
        return np.arange(len(self.p_kw)) // 48 if self.day is None else self.day

    @property
    def half_hours(self) -> np.ndarray:
        """(steps,) `half_hour`, or else the place in those blocks."""
        return np.arange(len(self.p_kw)) % 48 if self.half_hour is None else self.half_hour

    @property
    def unmetered(self) -> np.ndarray:
        """(loads,) mask."""
        return np.isin(np.arange(len(self.feeder.loads)), self.unmetered_loads)

    @property
    def given_controls(self) -> np.ndarray:
        """(controls,) mask of those whose position is given at every step."""
        given = self.positions_given
        return np.zeros(len(self.feeder.controls), bool) if given is None else np.asarray(given.all(0))

    @property
    def unknown_controls(self) -> np.ndarray:
        """(controls,) mask of those that may stand anywhere at any step, for all that is known so far."""
        unknown = np.array([control.automatic for control in self.feeder.controls], bool) & ~self.given_controls
        return unknown if self.resolved is None else unknown & ~self.resolved

    @property
    def nominal_volt(self) -> np.ndarray:
        """(meters,) the base of each meter's per-unit voltage."""
        return self.feeder.nominal_volts(self.feeder.meter_nodes)

    @cached_property
    def has_volts(self) -> np.ndarray:
        """(steps,) whether any meter's voltage can be used."""
        return np.isfinite(np.fmax.reduce(self.v_volt, axis=1))

    @property
    def all_positions(self) -> np.ndarray:
        """(steps, controls) the positions, even where no control moves."""
        start = [control.start for control in self.feeder.controls]
        return np.tile(start, (len(self.p_kw), 1)) if self.positions is None else self.positions

    def inputs(self, device: torch.device, steps: slice | np.ndarray = slice(None)) -> list[Tensor]:
        """The arguments of `PowerFlowGNN` at these steps."""
        arrays = (self.p_kw, self.q_kvar, self.source_volts, self.positions)
        return [tensor(array[steps], device) for array in arrays if array is not None]


@dataclass(frozen=True)
class Context:
    """The choices that go with an estimator."""

    prior: "Prior"
    noise: "Noise"
    faults: "Faults"
    transition: Transition | str
    device: torch.device
    journal: Journal


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Error bars for the lines, from an estimator that makes its own."""

    r_std_ohm: np.ndarray  # (entries,)
    x_std_ohm: np.ndarray
    determined: np.ndarray  # (lines,) share of the prior's variance that the readings removed
    p_value: np.ndarray  # (lines,) of the record, under the posterior
    group: np.ndarray  # (lines,) the first of the lines that the readings cannot tell from this one
    scales: dict[str, float]  # standard deviation of each kind of error, relative
    left_out: int = 0  # well-determined combinations of parameters that the limit on directions excluded


@dataclass(frozen=True, eq=False)
class Belief:
    """The estimate of one block of parameters, and the posterior around it."""

    items: list[str]
    columns: list[str]
    values: np.ndarray  # (items, values)
    covariance: np.ndarray  # (items, values, values)
    determined: np.ndarray  # (items,) share of the prior's variance that the readings removed
    group: np.ndarray  # (items,) the first of the items that the readings cannot tell from this one
    group_covariance: np.ndarray  # (items, values, values) of the sum over its group
    effect: np.ndarray  # (items, aspects) the most that its group's change moves a meter at high load, per unit
    code_values: np.ndarray  # (items, values) with only the errors that it shares with its code
    code_std: np.ndarray  # (items, values) of those
    code_effect: np.ndarray  # (items,) of its code's errors
    p_value: np.ndarray  # (items,) of the record, from an estimator that makes its own error bars; else NaN

    @property
    def std(self) -> np.ndarray:
        """(items, values)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2).clip(0))


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Those of all blocks."""

    blocks: dict[str, Belief]
    scales: dict[str, float]  # standard deviation of each kind of error, relative
    left_out: int = 0  # well-determined combinations of parameters that the limit on directions excluded


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimator's answer to one problem."""

    problem: Problem  # with the phases and positions that the estimator inferred
    z_ohm: np.ndarray  # (entries,) complex
    z_tested_ohm: np.ndarray  # from the steps that are not held out; may be the same as `z_ohm`
    converged: bool
    iterations: int
    history: tuple[tuple[str, int, float], ...]  # stage, iteration, loss
    uncertainty: Uncertainty | None = None  # if None, the pipeline takes Laplace's approximation at `z_ohm`
    beliefs: Beliefs | None = None  # of every block that was estimated; the pipeline fills it in
    tested: dict[str, np.ndarray] = field(default_factory=dict)  # the values that go with `z_tested_ohm`, by block


class Estimator(Protocol):
    """Trains a `PowerFlowGNN`."""

    def fit(self, problems: Sequence[Problem], context: Context) -> list[Fit]:
        """Solve independent problems on one network together. Each fit equals that of the problem alone.

        The problems have the same steps and meters in number, and feeders that differ only in their records.
        """
