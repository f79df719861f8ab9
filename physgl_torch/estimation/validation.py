"""The test of a fit on the held-out days."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from physgl_torch.estimation.batch import Batch, alike
from physgl_torch.estimation.chunks import Chunk, chunks, sample_chunk
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.covariance import Covariance
from physgl_torch.estimation.measurements.likelihood import Likelihood
from physgl_torch.estimation.measurements.voltage import free_directions, likelihood_of
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.problem import LEAST_STEPS, Context, Fit, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.flow.device import tensor
from physgl_torch.readings.aligned import Readings
from physgl_torch.results.verdict import Evidence

LEAST_DAYS = 3
_STEADY = 0.01  # a load that varies by less than this share of its size does not vary
_SAMPLES = 3000  # tested readings that are kept, for the report
_DRIFT_STEPS = 256
_ERROR = 1e-3  # per unit: a typical one, beside which a direction of unit size is free
_RIDGE = 1e-3  # as a lone meter's power is also that of its area


def why_hopeless(problem: Problem, readings: Readings) -> str | None:
    """The reason, if these readings cannot calibrate anything."""
    usable = problem.has_volts
    days, training = readings.times[usable].normalize().nunique(), (usable & ~problem.held_out & problem.follows).sum()
    if usable.sum() < LEAST_STEPS or training < LEAST_STEPS / 2 or (problem.held_out.any() and days < LEAST_DAYS):
        return (
            f"Too little data: {usable.sum()} steps with voltages on {days} day(s). "
            f"A calibration needs at least {LEAST_STEPS} steps on {LEAST_DAYS} days, and gains from several weeks."
        )
    sample = sample_chunk(problem, len(usable)).steps
    p, q = problem.p_kw[sample], problem.q_kvar[sample]
    if (np.hypot(p.std(0), q.std(0)) <= _STEADY * np.hypot(p.mean(0), q.mean(0)) + 1e-9).all():
        return "The loads never vary, so a wrong impedance cannot be told from a meter's offset."
    return None


def fitted_values(batch: Batch, fits: Sequence[Fit], tested: bool = False) -> Tensor:
    """The values of these fits: the final ones, or those from the training days."""
    named = []
    for fit in fits:
        final = {name: belief.values for name, belief in fit.beliefs.blocks.items()} if fit.beliefs else {}
        lines = LineTable(fit.problem.feeder).rows(fit.z_tested_ohm if tested else fit.z_ohm)
        named.append((fit.tested if tested else final) | {"lines": lines})
    return batch.stack.table(named)


@torch.no_grad()
def gather_evidence(fits: Sequence[Fit], context: Context) -> list[Evidence]:
    """Compare the records with the estimate from the training days. With no day held out, all steps are the test.

    Both models get the same hypotheses and loads, means from the training days, and the same freedom in whatever
    nobody measured, so that they differ in their recorded values alone.
    """
    found = [Evidence(*fit.problem.v_volt.shape) for fit in fits]
    for members in alike([fit.problem for fit in fits]):
        own, evidence = [fits[k] for k in members], [found[k] for k in members]
        batch, fitted = Batch([fit.problem for fit in own], context), None
        if not batch.problems[0].has_volts.any():
            continue
        tested = fitted_values(batch, own, tested=True)
        linear, recorded = Linearisation(batch, tested), tested.clone()
        for block, (values, record) in batch.stack.parts(recorded, batch.stack.record):
            if block.is_recorded:
                values.copy_(record)
        for chunk in chunks(batch.problems[0]):
            likelihood = _add_chunk(evidence, linear, recorded, chunk, fitted)
            fitted = fitted or likelihood
        # The offsets that are reported go with the final estimate.
        steps = sample_chunk(batch.problems[0], _DRIFT_STEPS).steps
        final, before = (batch.modelled(values, steps, rough=True) for values in (fitted_values(batch, own), tested))
        for each, drift in zip(evidence, batch.meters.pick(final - before).mean(2).cpu().numpy(), strict=True):
            each.sums[1] -= each.summed * drift
    return found


def _mean(values: Tensor, valid: Tensor) -> Tensor:
    return torch.where(valid, values, 0.0).sum(2, keepdim=True) / valid.sum(2, keepdim=True).clamp(min=1)


def _predictable(
    batch: Batch, chunk: Chunk, residual: Tensor, training: Tensor, tested: Tensor, testing: Tensor
) -> Tensor:
    """(runs, meter slots) how far a free regression, fitted on the training days, lowers the test days' squares.

    Each meter has its own powers, its area's and the feeder's. Where that beats the model, something is missing.
    """
    p, q, *_ = batch.inputs(chunk.steps)
    load, terms = tensor(batch.problems[0].meter_load, batch.device), []
    for power in (p, q):
        own = batch.meters.spread(power.mT[:, load])
        of_area = batch.meters.split(own)[0].sum(2).repeat_interleave(batch.meters.sizes[0], 1)
        terms += [own, of_area, power.sum(2)[:, None].expand_as(own)]
    design = torch.stack([each - _mean(each, training) for each in terms], 2)
    residual = (residual - _mean(residual, training)).nan_to_num()
    weighted = design * training[:, :, None]
    gram = weighted @ design.mT
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + _RIDGE).add_(1e-12)
    predicted = (torch.linalg.solve(gram, weighted @ residual[..., None]) * design[..., testing]).sum(2)
    return ((2 * residual[..., testing] - predicted) * predicted * tested).sum(2)


def _add_chunk(
    evidence: list[Evidence], linear: Linearisation, recorded: Tensor, chunk: Chunk, fitted: Likelihood | None
) -> Likelihood:
    batch, measured = linear.batch, linear.batch.measured(chunk.steps)
    modelled = batch.modelled(linear.values, chunk.steps, rough=True)
    before, after = measured - batch.modelled(recorded, chunk.steps, rough=True), measured - modelled
    likelihood = likelihood_of(linear, chunk, after, modelled, fitted)
    # An outlier of the calibrated model alone is its own fault, and counts against it.
    kept = likelihood.valid
    valid = kept | ((before - _mean(before, kept)).abs() < (after - _mean(after, kept)).abs() / 2)
    held_out = batch.problems[0].held_out[chunk.steps]
    test = held_out if batch.problems[0].held_out.any() else ~held_out
    training, testing = valid & tensor(~held_out, batch.device), tensor(test, batch.device)
    tested = valid[..., testing] & training.any(2, keepdim=True)
    unit = torch.diag_embed(torch.full_like(likelihood.plain.blocks[..., 0], _ERROR**2))
    freedom = Covariance(unit, normalize(free_directions(linear), dim=1), likelihood.plain.present)

    def unexplained(values: Tensor) -> Tensor:
        values = torch.where(tested, values[..., testing], 0.0)
        if freedom.loadings.shape[2]:
            values = freedom.solve(values + freedom.fills(values, tested)) * tested * _ERROR**2
        return values

    def misfit(values: Tensor) -> Tensor:
        values = torch.where(tested, (values - _mean(values, training))[..., testing], 0.0)
        values += likelihood.plain.fills(values, tested)
        return (values * likelihood.plain.solve(values)).sum(1)

    def by_run(*series: Tensor) -> np.ndarray:
        return torch.stack([batch.meters.pick(each) for each in series], 1).cpu().numpy()

    varying = by_run(*(unexplained(each - _mean(each, training)) for each in (before, after)))
    whole, masks = by_run(unexplained(before), unexplained(after)), by_run(tested)[:, 0]
    sums = by_run(*(torch.where(valid, each, 0.0).sum(2) for each in (before, after)))
    counts = by_run(valid.sum(2), kept.sum(2), (after.isfinite() & ~kept).sum(2))
    noise = by_run(likelihood.plain.own_variance[..., 0])[:, 0]
    predictable = by_run(_predictable(batch, chunk, after, training, tested, testing))[:, 0]
    weighted_gains = (misfit(before) - misfit(after)).cpu().numpy()
    for run, each in enumerate(evidence):
        each.weighted_gains[chunk.steps[test]] = weighted_gains[run]
        each.predictable += predictable[run]
        sample = some_steps(int(masks[run].sum()), round(_SAMPLES * chunk.share))
        each.add_test(chunk.steps[test], masks[run], varying[run], whole[run], sample)
        each.sums += sums[run]
        each.summed += counts[run, 0]
        each.noise += noise[run] * counts[run, 1]
        each.used += counts[run, 1]
        each.outliers += int(counts[run, 2].sum())
    return likelihood
