"""Meters that are stuck, or wired the wrong way round."""

import numpy as np
import torch

from physgl_torch.estimation.chunks import time_slices
from physgl_torch.estimation.problem import LEAST_STEPS, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.readings.aligned import Readings

_RUN = 6  # equal readings in a row
_NUDGE_KW = 0.1
_EXPORTS = 0.2  # only a meter that reports export this often can be reversed
_ALWAYS = 0.95
_STEADY = 0.2  # a load that repeats its power this often is steady, not stuck
_MOVING = 0.05  # a voltage that changes this often shows its own last digit
_HAIR = 0.01  # of its peak: an empty house reads so much either side of zero
_SAMPLE = 2160  # steps


def _runs(repeats: np.ndarray, least: int) -> list[tuple[int, slice]]:
    """(meter, steps) of each run of at least `least` equal readings; `repeats` is (steps - 1, meters)."""
    meters = np.flatnonzero(repeats.sum(0) >= least - 1)
    edges = np.diff(np.pad(repeats[:, meters].T, ((0, 0), (1, 1))).astype(np.int8))
    (meter, first), (_, last) = np.nonzero(edges > 0), np.nonzero(edges < 0)
    long = last - first + 1 >= least
    return [(m, slice(a, b + 1)) for m, a, b in zip(meters[meter[long]], first[long], last[long], strict=True)]


def stuck_powers(p: np.ndarray, q: np.ndarray, v: np.ndarray, readings: Readings) -> np.ndarray:
    """(steps, meters) mask of readings that repeat an earlier power, on a meter whose power otherwise varies.

    A load can be steady, so the voltage must stand still too, or the run must last a whole day.
    """
    repeats = (p[1:] == p[:-1]) & (p[1:] != 0) & ~(q[1:] > q[:-1]) & ~(q[1:] < q[:-1])
    stuck, runs = np.zeros(p.shape, bool), _runs(repeats, _RUN)
    for meter, steps in runs:
        span = readings.times[steps.stop - 1] - readings.times[steps.start]
        stuck[steps, meter] = span.days >= 1 or (v[steps, meter] == v[steps.start, meter]).all()
    for meter in np.flatnonzero(stuck.any(0)).tolist():
        rest = ~stuck[1:, meter] & np.isfinite(p[1:, meter])
        frozen = np.nanmax(v[:, meter], initial=0) == np.nanmin(v[:, meter], initial=np.inf)
        alone = stuck.any(0).mean() < 0.5
        if not (frozen and alone) and (rest.sum() < _RUN or repeats[rest, meter].mean() > _STEADY):
            stuck[:, meter] = False
    return stuck


def held_powers(p: np.ndarray, stuck: np.ndarray) -> np.ndarray:
    """(steps, meters) mask of powers that stand still while the voltage is `stuck`: the whole meter is frozen."""
    held = np.zeros(p.shape, bool)
    for meter, steps in _runs(stuck[1:] & stuck[:-1] & (p[1:] == p[:-1]) & (p[1:] != 0), _RUN):
        held[steps, meter] = True
    return held


@torch.no_grad()
def stuck_voltages(problem: Problem, step_volt: np.ndarray | None, device: torch.device | str) -> np.ndarray:
    """(steps, meters) mask of voltages that stand still while the model says they move by more than one digit.

    `step_volt` is each meter's deadband, if the readings are means of faster samples.
    """
    stuck, model = np.zeros(problem.v_volt.shape, bool), None
    for some in time_slices(*problem.v_volt.shape):
        v = problem.v_volt[some]
        if not (runs := _runs(v[1:] == v[:-1], _RUN)):
            continue
        changes = np.abs(np.diff(v, axis=0))
        finest, moving = np.where(changes > 0, changes, np.inf).min(0), (changes > 0).mean(0) > _MOVING
        digit = np.median(finest[np.isfinite(finest)]) if np.isfinite(finest).any() else 0.0
        model = model or PowerFlowGNN(problem.feeder).to(device)
        modelled = model(*problem.inputs(model.r.device, some)).cpu().numpy()
        for meter, steps in runs:
            own_digit = finest[meter] if moving[meter] else digit
            if (
                step_volt is not None and (changes[:, meter] > 0).sum() > _RUN
            ):  # the rare jumps of a frozen meter are no deadband
                own_digit = np.fmax(own_digit, step_volt[meter])
            stuck[some][steps, meter] = modelled[steps, meter].std() > own_digit + 1e-9 * v[steps.start, meter]
    return stuck


def _per_kva(model: PowerFlowGNN, problem: Problem, loads: np.ndarray) -> np.ndarray:
    """(2, meters, len(loads)) per unit for one more kW, and one more kvar, at each of these loads."""
    p, q, source = (each.mean(0) for each in (problem.p_kw, problem.q_kvar, problem.source_volts))
    nudge = _NUDGE_KW * (np.append(loads, -1)[:, None] == np.arange(len(p)))
    volts = np.stack([model(*powers, source).cpu().numpy() for powers in ((p + nudge, q), (p, q + nudge))])
    return ((volts[:, :-1] - volts[:, -1:]) / problem.nominal_volt).swapaxes(1, 2) / _NUDGE_KW


def _lag_correlation(series: np.ndarray) -> float:
    centred = series - series.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300))


def turns_with_p(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(meters,) whether the Q of a reversed meter is reversed too: if so, it has the sign of its P."""
    return np.nansum(q, 0) * np.nansum(p, 0) > 0


@torch.no_grad()
def reversed_meters(problem: Problem, p: np.ndarray, q: np.ndarray, device: torch.device | str) -> np.ndarray:
    """Customers that report export, or generators that report demand, where the voltages nearby say otherwise.

    Only the part of a meter's power that the other meters do not share is used, so that wrong impedances
    upstream do not count.
    """
    loads = [problem.feeder.loads[k] for k in problem.meter_load]
    usual = np.array([1 if load.is_customer else -1 for load in loads])
    noise = _HAIR * np.fmax(np.fmax.reduce(p), -np.fmin.reduce(p))
    against = np.where(usual > 0, (p < -noise).sum(0), (p > noise).sum(0)) / np.isfinite(p).sum(0).clip(1)
    suspects = np.flatnonzero(against > _EXPORTS)
    if not len(suspects) or len(p) < LEAST_STEPS:
        return suspects[:0]
    steps = some_steps(len(p), _SAMPLE)
    model = PowerFlowGNN(problem.feeder).to(device)
    modelled = model(*problem.inputs(model.r.device, steps)).cpu().numpy()
    residual = (problem.v_volt[steps] - modelled) / problem.nominal_volt
    residual = np.nan_to_num(residual - np.nansum(residual, 0) / np.maximum(np.isfinite(residual).sum(0), 1))
    per_kw, per_kvar = _per_kva(model, problem, problem.meter_load[suspects])
    weights = per_kw * np.isfinite(problem.v_volt[steps]).any(0)[:, None]
    weights /= np.maximum(np.square(weights).sum(0), 1e-300)
    # The model's own voltage at the same meters carries the effect of every other load, reversed or not.
    apparent_kw, modelled_kw = residual @ weights, (modelled / problem.nominal_volt) @ weights
    kw_per_kvar = (per_kvar * weights).sum(0) * turns_with_p(p[:, suspects], q[:, suspects])
    total, wrong = problem.p_kw[steps].sum(1), []
    for k, meter in enumerate(suspects):
        at = np.isfinite(p[steps, meter])
        own_kw = p[steps, meter][at]
        own = own_kw + kw_per_kvar[k] * problem.q_kvar[steps, problem.meter_load[meter]][at]
        design = np.column_stack([own, modelled_kw[at, k] - own, total[at] - own_kw, np.ones(len(own))])
        slope, *_ = fit = np.linalg.lstsq(design, apparent_kw[at, k])[0]
        left = apparent_kw[at, k] - design @ fit
        persistence = max(_lag_correlation(left) * _lag_correlation(own), 0)
        error = np.sqrt(np.var(left) * np.linalg.pinv(design.T @ design)[0, 0] * (1 + persistence) / (1 - persistence))
        # The slope is 0 if the sign is right, and -2 if not. Doubt goes against a customer that never draws.
        never_draws = against[meter] > _ALWAYS and usual[meter] > 0 and loads[meter].kw > 0 and weights[:, k].any()
        if slope + (-2 if never_draws else 2) * error < -1:
            wrong.append(meter)
    return np.array(wrong, int)
