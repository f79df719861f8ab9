"""The meters' voltages as measurements: how they vary, and the level around which they do."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.chunks import Chunk
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.likelihood import (
    LOAD_CORRELATION,
    Likelihood,
    carry_likelihood,
    fit_likelihood,
    orthonormal,
)
from physgl_torch.estimation.measurements.routine import Routine
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import median
from physgl_torch.flow.device import tensor

_BEST = 0.05  # the share of the meters that are taken to have no noise but their own


def residuals(batch: Batch, chunk: Chunk, modelled: Tensor) -> Tensor:
    """(runs, meter slots, steps) logarithms of measured over modelled voltage, with NaN in gaps."""
    return chunk.series(batch.measured(chunk.steps) - modelled)


def free_directions(linear: Linearisation) -> Tensor:
    """(runs, meter slots, count) in which the model knows nothing at any step; zeros for the runs that do."""
    batch, source = linear.batch, linear.source_effects
    directions = [source[..., :0] if batch.problems[0].source_measured else source.sum(2, keepdim=True)]
    unknown = np.stack([problem.unknown_controls for problem in batch.problems]) & batch.context.faults.controls
    if unknown.any():
        effects = linear.control_effects * tensor(unknown, batch.device)[:, None]
        directions.append(effects[..., tensor(unknown.any(0), batch.device)])
    return batch.meters.spread(torch.cat(directions, 2))


@torch.no_grad()
def likelihood_of(
    linear: Linearisation, chunk: Chunk, residual: Tensor, modelled: Tensor, fitted: Likelihood | None = None
) -> Likelihood:
    """With the noise as `fitted` to another chunk, or else as these residuals show it."""
    batch, noise = linear.batch, linear.batch.context.noise
    modelled = chunk.series(modelled)
    guide = modelled - modelled.sum(1, keepdim=True) / batch.stack.meters  # each meter's own drop
    if fitted is not None:
        return carry_likelihood(noise, residual, fitted, guide)
    if chunk.differences:
        noise = replace(noise, serial=False)
    known, follows = (
        batch.meters.spread(torch.cat([linear.source_effects, linear.unmetered_effects], 2)),
        tensor(chunk.follows, batch.device),
    )
    free = free_directions(linear)
    # At the records, each district's wrong trunk would pass for its noise, and then take many rounds to come out.
    zones = batch.topology.zones
    unknown = not (zones.districts and torch.equal(linear.values, batch.stack.record))
    found = fit_likelihood(noise, residual, batch.meters.areas, follows, known, free, unknown, guide)
    wide = found.covariance
    if any(_has_hidden_load(each) for each in batch.problems):
        # Such a power follows the customer's habits, and so the metered loads: no length of series averages it out.
        pattern = batch.meters.spread(linear.hidden_effects).view(wide.blocks.shape[:3])
        more = pattern[..., None] * pattern[..., None, :] * len(chunk.steps) / chunk.share
        wide = replace(wide, blocks=wide.blocks + more)
    if zones.districts:
        wide = wide.by_district(zones.districts, orthonormal(torch.cat([known[..., :3], free], 2) * wide.present))
    return replace(found, covariance=wide)


def _has_hidden_load(problem: Problem) -> bool:
    return any(each.unknown_kw() for each in problem.hypotheses)


def shared_error(chunk: Chunk, modelled: Tensor, likelihood: Likelihood) -> Tensor:
    """(runs,) the relative error that all impedances may share, where the powers are not quite those of the voltages.

    Such errors follow each customer's load a little, and in the same way for all, so the number of meters does not
    help. Their size is what the usual meter's noise has beyond the best ones', against its voltage's variation;
    both as far as the other meters do not predict them.
    """
    present = likelihood.plain.present.mT
    noise = torch.where(present, likelihood.plain.own_variance.mT, torch.nan)
    usual, series = median(noise), chunk.series(modelled)
    better = noise.sort(2).values.gather(2, (_BEST * present.sum(2, keepdim=True)).long())
    own = likelihood.plain.solve(series).mul_(likelihood.plain.own_variance)
    ratio = (usual - better) / median(torch.where(present, own.var(2)[:, None], torch.nan))
    return LOAD_CORRELATION * ratio.nan_to_num(posinf=0).clamp(max=1).sqrt()[:, 0, 0]


def with_routine(batch: Batch, chunk: Chunk, residual: Tensor, likelihood: Likelihood) -> Likelihood:
    """For the runs in which some power passes no meter."""
    problem = batch.problems[0]
    hidden = [bool(each.unmetered_loads) or _has_hidden_load(each) for each in batch.problems]
    if chunk.differences or not (batch.context.noise.serial and any(hidden)):
        return likelihood
    if (routine := Routine.at(chunk.day, problem.half_hours[chunk.steps], residual)) is None:
        return likelihood
    routine = routine.fitted(likelihood.centred(residual), likelihood.valid, likelihood.plain)
    removed = routine.removed * tensor(hidden, batch.device)[:, None, None]
    return replace(likelihood, routine=replace(routine, removed=removed)) if removed.any() else likelihood


@dataclass(frozen=True)
class Level:
    """Each meter's mean residual, which is its gain plus what the model lacks. Tensors are (runs, meters)."""

    total: Tensor  # of the valid residuals
    count: Tensor
    variance: Tensor  # of the mean in all chunks, beside the gain; infinite where the level is to say nothing
    coarse: Tensor  # 1, or how many times the usual meter's variance it has. Its gain is taken to be as much worse.

    @classmethod
    def of(cls, batch: Batch, chunk: Chunk, likelihood: Likelihood, residual: Tensor, shift: Tensor) -> "Level":
        """That of one chunk. `shift` is what the parameters add outside the power flow."""
        means, count, variance = (
            batch.meters.pick(each)[..., 0]
            for each in (likelihood.means(residual), likelihood.count, likelihood.variance)
        )
        silent = chunk.differences or batch.context.noise.offsets == "free"
        variance = variance * chunk.share / count + (torch.inf if silent else 0)
        own = torch.where(count > 0, batch.meters.pick(likelihood.plain.own_variance)[..., 0], torch.nan)
        return cls((means - shift) * count, count, variance, (own / median(own)).nan_to_num(1.0).clamp(min=1))

    def __add__(self, other: "Level") -> "Level":
        return replace(self, total=self.total + other.total, count=self.count + other.count)

    @property
    def mean(self) -> Tensor:
        """0 for a meter with no readings."""
        return self.total / self.count.clamp(min=1)

    def weight(self, gain_variance: Tensor, more: Tensor) -> Tensor:
        """The precision of the means, with the meters' gains marginalised out, and with `more` variance."""
        return 1 / (self.coarse * gain_variance + self.variance + more)
