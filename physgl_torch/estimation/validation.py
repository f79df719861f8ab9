"""Whether the calibrated model predicts the held-out days better than the records do."""

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from physgl_torch.estimation.diagnosis import Diagnosis
from physgl_torch.estimation.folds import Fold, folds, sample_fold
from physgl_torch.estimation.noise import factor_scores, some_steps
from physgl_torch.estimation.problem import Problem
from physgl_torch.flow.device import tensor
from physgl_torch.readings.aligned import Readings

LEAST_DAYS, LEAST_STEPS = 3, 48
_STEADY = 0.01  # a load that varies by less than this share of its size does not vary
_BLOCKS = 12  # of held-out steps, taken as independent
_CONFIDENCE = 0.975
_SAMPLES = 3000  # tested readings that are kept, for the report


class Evidence:
    """Sums over the folds of the residuals, in per unit. Pairs are of the records, and of the calibrated model."""

    def __init__(self, steps: int, meters: int) -> None:
        self.gains = np.full(steps, np.nan)  # how much the squared residuals fall, at each test step
        self.squares, self.tested = np.zeros((2, meters)), np.zeros(meters, int)  # at the test steps, less offsets
        self.sums, self.summed = np.zeros((2, meters)), np.zeros(meters, int)  # at all steps
        self.noise, self.used = np.zeros(meters), np.zeros(meters, int)  # squares of a meter's own noise
        self.outliers = 0
        self.samples = [np.zeros((4, 0))]  # rows: the step, the meter and the pair of residuals

    def add_test(self, steps: np.ndarray, tested: np.ndarray, residuals: np.ndarray, share: float) -> None:
        """Take (2, steps, meters) residuals, which are zero where they are not `tested`."""
        squares = np.square(residuals)
        self.gains[steps] = (squares[0] - squares[1]).sum(1)
        self.squares += squares.sum(1)
        self.tested += tested.sum(0)
        step, meter = np.nonzero(tested)
        chosen = some_steps(len(step), round(_SAMPLES * share))
        self.samples.append(np.vstack([steps[step[chosen]], meter[chosen], residuals[:, step[chosen], meter[chosen]]]))

    @property
    def rmse(self) -> np.ndarray:
        """(2, meters) at the test steps."""
        return np.sqrt(_over(self.squares, self.tested))

    @property
    def offsets(self) -> np.ndarray:
        """(2, meters)."""
        return _over(self.sums, self.summed)

    @property
    def meter_std(self) -> np.ndarray:
        """(meters,) own noise."""
        return np.sqrt(_over(self.noise, self.used))

    def errors_percent(self) -> tuple[float, float]:
        """Root mean square before and after."""
        before, after = 100 * np.sqrt(_over(self.squares.sum(1), self.tested.sum()))
        return float(before), float(after)

    def improved(self) -> bool:
        """A paired t-test on blocks of steps: the gain must be more than chance."""
        gains = self.gains[np.isfinite(self.gains)]
        if len(gains) < 4:
            return False
        blocks = np.array([block.mean() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
        return bool(blocks.mean() > stdtrit(len(blocks) - 1, _CONFIDENCE) * blocks.std(ddof=1) / len(blocks) ** 0.5)


def _over(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count, count, np.nan)


def why_hopeless(problem: Problem, readings: Readings) -> str | None:
    """The reason, if these readings cannot calibrate anything."""
    usable = problem.has_volts
    days, training = readings.times[usable].normalize().nunique(), (usable & ~problem.held_out & problem.follows).sum()
    if usable.sum() < LEAST_STEPS or training < LEAST_STEPS / 2 or (problem.held_out.any() and days < LEAST_DAYS):
        return (
            f"Too little data: {usable.sum()} steps with voltages on {days} day(s). "
            f"A calibration needs at least {LEAST_STEPS} steps on {LEAST_DAYS} days, and gains from several weeks."
        )
    sample = sample_fold(problem, len(usable)).steps
    p, q = problem.p_kw[sample], problem.q_kvar[sample]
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
    evidence, z_ohm = Evidence(*problem.v_volt.shape), tensor(z_tested, device)
    for fold in folds(problem):
        _add_fold(evidence, diagnosis, fold, z_ohm)
    if evidence.summed.any():  # the offsets that are reported go with the final estimate
        sample = sample_fold(problem, 256).steps
        drift = diagnosis.volts(tensor(z_final, device), sample) - diagnosis.volts(z_ohm, sample)
        evidence.sums[1] -= evidence.summed * drift.mean(0).cpu().numpy() / problem.nominal_volt
    return evidence


def _add_fold(evidence: Evidence, diagnosis: Diagnosis, fold: Fold, z_ohm: Tensor) -> None:
    problem, device = diagnosis.problem, z_ohm.device
    volts = diagnosis.volts(z_ohm, fold.steps)
    misfit = diagnosis.misfit(diagnosis.at(z_ohm), fold, volts)
    before = misfit.residual(diagnosis.volts(tensor(diagnosis.recorded.entries.z_ohm, device), fold.steps))
    after, fitted = misfit.residual(volts), misfit.likelihood.valid
    # An outlier of the calibrated model alone is its own fault, and counts against it.
    valid = fitted | ((before - _mean(before, fitted)).abs() < (after - _mean(after, fitted)).abs() / 2)
    held_out = problem.held_out[fold.steps]
    test = held_out if problem.held_out.any() else ~held_out
    training, testing = valid & tensor(~held_out, device)[:, None], tensor(test, device)
    tested = valid[testing] & training.any(0)

    def unexplained(residual: Tensor) -> Tensor:
        values = torch.where(tested, residual[testing] - _mean(residual, training), 0.0)
        free = 1e3 * torch.nn.functional.normalize(misfit.free, dim=0)
        return (values - factor_scores(values, tested, free) @ free.T) * tested

    residuals = torch.stack([unexplained(before), unexplained(after)])
    evidence.add_test(fold.steps[test], tested.cpu().numpy(), residuals.cpu().numpy(), fold.share)
    evidence.sums += torch.stack([torch.where(valid, each, 0.0).sum(0) for each in (before, after)]).cpu().numpy()
    evidence.summed += valid.sum(0).cpu().numpy()
    evidence.noise += (misfit.likelihood.meter_std.square() * fitted.sum(0)).cpu().numpy()
    evidence.used += fitted.sum(0).cpu().numpy()
    evidence.outliers += int((after.isfinite() & ~fitted).sum())
