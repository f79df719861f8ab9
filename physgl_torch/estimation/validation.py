"""Whether the calibrated model predicts the held-out days better than the records do."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from physgl_torch.estimation.diagnosis import Diagnosis
from physgl_torch.estimation.noise import factor_scores, some_steps
from physgl_torch.estimation.problem import Problem
from physgl_torch.flow.device import tensor
from physgl_torch.readings.aligned import Readings

LEAST_DAYS, LEAST_STEPS = 3, 48
_STEADY = 0.01  # a load that varies by less than this share of its size does not vary
_BLOCKS = 12  # of held-out steps, taken as independent
_CONFIDENCE = 0.975


@dataclass(frozen=True)
class Evidence:
    """Residuals in per unit at the test steps: (steps, meters), less offsets, NaN where unused."""

    steps: np.ndarray
    gis: np.ndarray
    calibrated: np.ndarray
    used: np.ndarray  # (meters,) count of readings, over all steps
    outliers: int
    meter_std: np.ndarray  # (meters,) own noise
    gis_offset: np.ndarray  # (meters,) per unit
    offset: np.ndarray

    def errors_percent(self) -> tuple[float, float]:
        """Root mean square before and after."""
        count = np.isfinite(self.gis).sum()
        before, after = (
            100 * np.sqrt(np.nansum(each**2) / count) if count else np.nan for each in (self.gis, self.calibrated)
        )
        return float(before), float(after)

    def improved(self) -> bool:
        """A paired t-test on blocks of steps: the gain must be more than chance."""
        gains = np.nansum(self.gis**2 - self.calibrated**2, 1)
        if len(gains) < 4:
            return False
        blocks = np.array([block.mean() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
        return bool(blocks.mean() > stdtrit(len(blocks) - 1, _CONFIDENCE) * blocks.std(ddof=1) / len(blocks) ** 0.5)


def why_hopeless(problem: Problem, readings: Readings) -> str | None:
    """The reason, if these readings cannot calibrate anything."""
    usable = np.isfinite(problem.v_volt).any(1)
    days, training = readings.times[usable].normalize().nunique(), (usable & ~problem.held_out & problem.follows).sum()
    if usable.sum() < LEAST_STEPS or training < LEAST_STEPS / 2 or (problem.held_out.any() and days < LEAST_DAYS):
        return (
            f"Too little data: {usable.sum()} steps with voltages on {days} day(s). "
            f"A calibration needs at least {LEAST_STEPS} steps on {LEAST_DAYS} days, and gains from several weeks."
        )
    p, q = problem.p_kw[usable], problem.q_kvar[usable]
    if (np.hypot(p.std(0), q.std(0)) <= _STEADY * np.hypot(p.mean(0), q.mean(0)) + 1e-9).all():
        return "The loads never vary, so a wrong impedance cannot be told from a meter's offset."
    return None


def _mean(values: Tensor, valid: Tensor) -> Tensor:
    return torch.where(valid, values, 0.0).sum(0) / valid.sum(0).clamp(min=1)


@torch.no_grad()
def gather_evidence(diagnosis: Diagnosis, z_tested: np.ndarray, z_final: np.ndarray) -> Evidence:
    """Compare the records with the estimate from the training days. With no day held out, all steps are the test.

    Both models get the same phases and positions, offsets from the training days, and the same freedom in
    whatever nobody measured, so that they differ in their impedances alone.
    """
    problem, device = diagnosis.problem, diagnosis.context.device
    meters = problem.v_volt.shape[1]
    if not np.isfinite(problem.v_volt).any():
        nothing, blank = np.zeros((0, meters)), np.full(meters, np.nan)
        return Evidence(np.zeros(0, int), nothing, nothing, np.zeros(meters, int), 0, blank, blank, blank)
    gis_volts = diagnosis.volts(tensor(diagnosis.recorded.entries.z_ohm, device))
    volts = diagnosis.volts(tensor(z_tested, device))
    noise = replace(diagnosis.context.noise, loss="levels")
    misfit = diagnosis.misfit(diagnosis.at(tensor(z_tested, device)), volts, np.ones(len(volts), bool), noise)
    before, after, fitted = misfit.residual(gis_volts), misfit.residual(volts), misfit.likelihood.valid
    # An outlier of the calibrated model alone is its own fault, and counts against it.
    valid = fitted | ((before - _mean(before, fitted)).abs() < (after - _mean(after, fitted)).abs() / 2)
    held_out = problem.held_out[misfit.steps]
    test = held_out if problem.held_out.any() else ~held_out
    training, testing = valid & tensor(~held_out, device)[:, None], tensor(test, device)
    tested = valid[testing] & training.any(0)

    def unexplained(residual: Tensor) -> np.ndarray:
        values = torch.where(tested, residual[testing] - _mean(residual, training), 0.0)
        free = 1e3 * torch.nn.functional.normalize(misfit.free, dim=0)
        return (values - factor_scores(values, tested, free) @ free.T).masked_fill_(~tested, torch.nan).cpu().numpy()

    sample = misfit.steps[some_steps(len(misfit.steps), 256)]
    drift = (diagnosis.volts(tensor(z_final, device), sample) - volts[tensor(sample, device)]).mean(0) * misfit.per_volt
    unread = ~valid.any(0)
    return Evidence(
        steps=misfit.steps[test],
        gis=unexplained(before),
        calibrated=unexplained(after),
        used=fitted.sum(0).cpu().numpy(),
        outliers=int((after.isfinite() & ~fitted).sum()),
        meter_std=misfit.likelihood.meter_std.masked_fill(unread, torch.nan).cpu().numpy(),
        gis_offset=_mean(before, valid).masked_fill_(unread, torch.nan).cpu().numpy(),
        offset=(_mean(after, valid) - drift).masked_fill_(unread, torch.nan).cpu().numpy(),
    )
