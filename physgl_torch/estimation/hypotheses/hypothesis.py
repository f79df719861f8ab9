"""What the test of hypotheses asks of each kind."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.chunks import Chunk, chunks, sample_chunk
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.loads.balance import balanced
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.estimation.measurements.voltage import likelihood_of, residuals
from physgl_torch.estimation.problem import Edit, Problem
from physgl_torch.estimation.sampling import median
from physgl_torch.flow.device import tensor

SPIKE = 0.035  # per unit; a smaller outlier may be what a fault looks like
_FITTED = 0.05  # of a record
SAMPLE_STEPS = 768  # enough to tell the phases, and the outliers that would hide them


@dataclass(frozen=True)
class Residuals:
    """Of one chunk. Series are (runs, meter slots, steps)."""

    chunk: Chunk
    modelled: Tensor
    values: Tensor
    likelihood: Likelihood


class Evidence:
    """What a batch's residuals show at some values, under its present hypotheses. It is worked out when asked for."""

    def __init__(self, batch: Batch, values: Tensor, again: bool = False) -> None:
        self.batch, self.values = batch, values
        self.again = again  # whether an earlier review has already screened what does not depend on the values

    @cached_property
    def linear(self) -> Linearisation:
        """The power flow around these values."""
        return Linearisation(self.batch, self.values)

    def _of(self, chunk: Chunk, fitted: Likelihood | None) -> Residuals:
        modelled = self.batch.modelled(self.values, chunk.steps, rough=True)
        values = residuals(self.batch, chunk, modelled)
        return Residuals(chunk, modelled, values, likelihood_of(self.linear, chunk, values, modelled, fitted))

    @cached_property
    def sample(self) -> Residuals:
        """At steps from all over the period."""
        return self._of(sample_chunk(self.batch.problems[0], SAMPLE_STEPS), None)

    @property
    def at_records(self) -> "Evidence":
        """The same before any value was fitted, and so before any could stand in for a discrete fault."""
        return self._unfitted if self.is_fitted else self

    @cached_property
    def _unfitted(self) -> "Evidence":
        return Evidence(self.batch, self.batch.stack.record)

    @cached_property
    def is_first(self) -> bool:
        """Whether no step has been taken yet."""
        return not any(each["levels"].any() for each in self.batch.stack.named(self.values)) and not self.is_fitted

    @cached_property
    def is_fitted(self) -> bool:
        """Whether any value has left its record."""
        return bool(((self.values - self.batch.stack.record).abs() > _FITTED * self.batch.stack.record.abs()).any())

    @cached_property
    def series(self) -> dict[str, Tensor]:
        """The sample as (runs, meters, steps): `residual` with NaN in gaps, `modelled`, `p` and `q`."""
        batch, sample = self.batch, self.sample
        p, q, *_ = batch.inputs(sample.chunk.steps)
        load = tensor(batch.problems[0].meter_load, batch.device)
        kept = sample.likelihood.valid | (sample.values - median(sample.values)).abs().lt(SPIKE)
        residual, modelled = (
            batch.meters.pick(each) for each in (sample.values.masked_fill(~kept, torch.nan), sample.modelled)
        )
        return {"residual": residual, "modelled": modelled, "p": p.mT[:, load], "q": q.mT[:, load]}

    def source(self, steps: np.ndarray) -> Tensor:
        """(runs, 1, steps, 3) logarithms of the measured source voltages, whose noise every residual has."""
        return self.batch.stacked([np.log(np.abs(each.source_volts[steps]) + 1e-9) for each in self.batch.problems])[
            :, None
        ]

    def load_effects(self, run: int, meters: np.ndarray) -> np.ndarray:
        """(len(meters), loads) the change of these meters' voltages for one more kW at each load."""
        weights = tensor(np.arange(self.batch.stack.meters)[:, None] == meters, self.batch.device)
        return self.linear.centre.adjoint(weights.to(self.values.dtype)).per_kva[run].real.T.cpu().numpy()

    def everywhere(self) -> Iterator[Residuals]:
        """At every step with voltages, chunk by chunk, with the noise of the sample."""
        for chunk in chunks(self.batch.problems[0]):
            yield self._of(chunk, self.sample.likelihood)


@dataclass(frozen=True)
class Hypothesis(Edit):
    """An edit that the residuals can suggest."""

    dated: ClassVar[bool] = False  # whether it may hold for a part of the period
    far_reaching: ClassVar[bool] = False  # whether the fit bends many values to stand in for it
    one_by_one: ClassVar[bool] = False  # whether it hides others of its kind, so that its screen runs once more

    @classmethod
    def screen(cls, evidence: Evidence) -> Sequence[Sequence[Self]]:
        """For each run, all of this kind that its residuals suggest, to first order; those that it holds too."""
        raise NotImplementedError


def edited(problem: Problem, hypotheses: Sequence[Edit]) -> Problem:
    """The recorded problem with these edits at every step, and with all its readings."""
    base = problem.recorded
    found = replace(base, base=base)
    ordered = sorted(hypotheses, key=lambda each: (type(each).__name__, each.subject))
    for kind in dict.fromkeys(type(each) for each in ordered):
        found = kind.apply(found, [each for each in ordered if type(each) is kind])
    wiring = tuple(replace(each, during=None) for each in ordered if each.rewires)
    return replace(found, hypotheses=tuple(ordered), wiring=wiring) if ordered else base


def assuming(problem: Problem, hypotheses: Sequence[Edit], device: torch.device, balance: bool = True) -> Problem:
    """The problem to fit: the network as it was for most of the period, and the readings that go with it."""
    found = edited(problem, [each for each in hypotheses if each.mostly(problem)])
    if hypotheses:
        found = replace(found, hypotheses=tuple(hypotheses), base=problem.recorded)
    if spoilt := [each for hypothesis in hypotheses if (each := hypothesis.spoilt(found))]:
        found = replace(found, v_volt=found.v_volt.copy())
        for steps, meters in spoilt:
            found.v_volt[np.ix_(steps, meters)] = np.nan
    return balanced(found, device) if balance else found
