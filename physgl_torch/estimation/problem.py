"""What an estimator is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.belief import Beliefs
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.prior import Prior
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor
from physgl_torch.flow.transition import Transition
from physgl_torch.results.findings import Claim
from physgl_torch.results.journal import Journal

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
    hypotheses: tuple["Edit", ...] = ()  # by which this problem departs from `base`
    wiring: tuple["Edit", ...] = ()  # those of them that `feeder` holds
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
class Edit:
    """A discrete change. Its fields are plain values, and those of one kind and `subject` exclude each other."""

    subject: int
    during: tuple[int, int] | None = field(default=None, kw_only=True)  # the steps at which it holds; None: all
    support: float = field(default=0.0, kw_only=True, compare=False)  # log-likelihood ratio that its screen found

    rewires: ClassVar[bool] = False  # whether it changes the feeder
    odds: ClassVar[float] = 5.0  # the logarithm of the prior odds against it

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """The problem with these edits."""
        raise NotImplementedError

    @classmethod
    def held(cls, problem: Problem) -> list[Self]:
        """Those of this kind that a problem has."""
        return [each for each in problem.hypotheses if isinstance(each, cls)]

    def cost(self, share: float) -> float:
        """What the voltages must outweigh, in a test on this share of the steps."""
        return self.odds * (1 if self.during is None else 2)

    def is_idle(self, problem: Problem) -> bool:
        """Whether it only confirms the record, so that no test is needed."""
        return False

    def unknown_kw(self) -> float:
        """The size of a power that it leaves at load number `subject`, and that is not known at each step."""
        return 0.0

    def meters(self, problem: Problem) -> np.ndarray:
        """Those whose voltage it moves most."""
        return np.arange(len(problem.meter_load))

    def spoilt(self, problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
        """The (steps,) mask and the meters of readings that no one network explains, which the fit leaves out."""
        if self.during is None:
            return None
        steps, (start, stop) = np.arange(len(problem.p_kw)), self.during
        day = problem.days
        at_change = np.abs(day - day[start or stop] + 0.5) < 1  # the day before and the day of the change
        return (((start <= steps) & (steps < stop)) != self.mostly(problem)) | at_change, self.meters(problem)

    def mostly(self, problem: Problem) -> bool:
        """Whether it holds for most of the period."""
        return self.during is None or 2 * (self.during[1] - self.during[0]) > len(problem.p_kw)

    def span(self, problem: Problem) -> tuple[int, int] | None:
        """The steps at which its claims hold; None for all."""
        return self.during

    def claims(self, problem: Problem) -> list[Claim]:
        """Its findings."""
        return []

    def commands(self, problem: Problem) -> list[str]:
        """The OpenDSS commands that make the edit."""
        return []


@dataclass(frozen=True)
class Context:
    """The choices that go with an estimator."""

    prior: Prior
    noise: Noise
    faults: Faults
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
