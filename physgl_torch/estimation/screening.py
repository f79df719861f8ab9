"""From readings to a problem: reject what cannot be right, fill in missing powers, and hold out days."""

from dataclasses import replace

import numpy as np
import torch

from physgl_torch.errors import InputError, name_some
from physgl_torch.estimation.chunks import time_slices
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.loads.balance import balanced, with_head
from physgl_torch.estimation.loads.gaps import load_powers
from physgl_torch.estimation.meter_faults import (
    held_powers,
    reversed_meters,
    stuck_powers,
    stuck_voltages,
    turns_with_p,
)
from physgl_torch.estimation.problem import Head, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.upstream import expected_source
from physgl_torch.readings.aligned import Readings

_PLAUSIBLE = (0.6, 1.4)  # per unit
_SPIKE = 30  # times the meter's 99th percentile, and more than all other meters draw together
_LARGEST_CUSTOMER = 1000  # times the median meter's
_USUAL_STEP, _MORE_GUESSED = (
    0.1,
    0.3,
)  # a step is left out if so much more of its power is guessed than at this quantile
_LEAST_SOURCE = 0.25  # of the steps, for the source's readings to be used
_SAMPLE = 512  # steps
_EXPORTS = 0.03  # share of the steps
_FLAGGED = 0.02  # share of a meter's readings that must be stuck for it to be flagged


class _Screened:
    """One quantity's (steps, meters) readings, which are copied only once something in them has to change."""

    def __init__(self, given: np.ndarray) -> None:
        self._given, self.values = given, np.asarray(given, float)
        self.reject(np.isinf(self.values))

    def own(self) -> np.ndarray:
        """The values, to change in place."""
        if np.may_share_memory(self.values, self._given):
            self.values = self.values.copy()
        return self.values

    def reject(self, wrong: np.ndarray) -> None:
        """Turn those that the mask marks into gaps."""
        if wrong.any() and (wrong & ~np.isnan(self.values)).any():
            np.putmask(self.own(), wrong, np.nan)


def _days(readings: Readings) -> np.ndarray:
    return np.unique(readings.times.normalize().asi8, return_inverse=True)[1]


def _steps_per_hour(readings: Readings) -> float:
    seconds = (readings.times[1:] - readings.times[:-1]).total_seconds()
    return 3600 / float(np.median(seconds)) if len(seconds) else 1.0


def held_out_days(readings: Readings, holdout: float) -> np.ndarray:
    """(steps,) mask of whole days, spread evenly over the period."""
    day = _days(readings)
    days = day.max() + 1
    count = min(max(round(holdout * days), 1), days - 1) if holdout else 0
    return np.isin(day, ((np.arange(count) + 0.5) * days / max(count, 1)).astype(int))


def screen(
    feeder: Feeder, readings: Readings, faults: Faults, holdout: float, seed: int, device: torch.device | str = "cpu"
) -> Problem:
    """The problem that these readings pose. Whatever is rejected or guessed is counted in its warnings."""
    names, notes = np.array(readings.meter_names), []
    flags: dict[int, str] = {}
    feeder = readings.metered(feeder)
    p, q, v = (_Screened(values) for values in (readings.p_kw, readings.q_kvar, readings.v_volt))
    if faults.implausible:
        notes += _reject_implausible(p, q, v, feeder.nominal_volts(feeder.meter_nodes))
    stuck = stuck_powers(p.values, q.values, v.values, readings) if faults.stuck else np.zeros(p.values.shape, bool)
    p.reject(stuck)
    q.reject(stuck)
    if np.isnan(p.values).all():
        raise InputError("data.readings holds no power reading that can be used. Check the p_kw column.")

    source, measured, usable = _source(feeder, readings, faults, notes)
    held_out = held_out_days(readings, holdout)
    problem, guessed = _filled(feeder, readings, p.values, q.values, v.values, source, measured, held_out, seed)
    if faults.stuck:
        stuck |= stuck_voltages(problem, readings.step_volt, device)
        v.reject(stuck)
        if (held := held_powers(p.values, stuck)).any() and not (held | np.isnan(p.values)).all():
            p.reject(held)
            q.reject(held)
            problem, guessed = _filled(feeder, readings, p.values, q.values, v.values, source, measured, held_out, seed)
        del held
        problem = replace(problem, v_volt=v.values)
        flags |= dict.fromkeys(np.flatnonzero(stuck.mean(0) > _FLAGGED).tolist(), "stuck")
        if stuck.any():
            notes.append(
                f"{stuck.sum():,} stuck readings were left out, from {name_some(dict.fromkeys(names[stuck.any(0)]))}."
            )
    del stuck
    if faults.reversed and len(flipped := reversed_meters(problem, p.values, q.values, device)):
        q.own()[:, flipped] *= np.where(turns_with_p(p.values[:, flipped], q.values[:, flipped]), -1, 1)
        p.own()[:, flipped] *= -1
        flags |= dict.fromkeys(flipped.tolist(), "reversed")
        notes.append(f"The power of {name_some(names[flipped])} has the wrong sign, and was turned round.")
        del problem, guessed
        problem, guessed = _filled(feeder, readings, p.values, q.values, v.values, source, measured, held_out, seed)
    has_power = ~problem.unmetered[readings.meter_load]
    del p, q
    if readings.head_kva is not None:
        problem = with_head(problem, Head(readings.head_kva, guessed))

    if not (measured and readings.source_angles_measured):
        expected = expected_source(feeder, problem.p_kw, problem.q_kvar)
        problem = replace(
            problem, source_volts=np.abs(source if measured else expected) * np.exp(1j * np.angle(expected))
        )

    # A meter's voltage says little while its own power, or much of the feeder's, is a guess.
    parts = time_slices(*problem.p_kw.shape)
    size = sum(np.abs(problem.p_kw[some]).sum(0) for some in parts)
    guessed_share = np.concatenate([guessed[some] @ size for some in parts]) / max(np.sum(size), 1e-12)
    usable &= guessed_share <= np.quantile(guessed_share, _USUAL_STEP) + _MORE_GUESSED
    v.reject(~usable[:, None] | (guessed[:, readings.meter_load] & has_power))
    flags = dict.fromkeys(np.flatnonzero(np.isnan(v.values).all(0)).tolist(), "no_readings") | flags
    return balanced(replace(problem, v_volt=v.values, flags=flags, warnings=(*notes, *problem.warnings)), device)


def _filled(
    feeder: Feeder,
    readings: Readings,
    p: np.ndarray,
    q: np.ndarray,
    v: np.ndarray,
    source: np.ndarray,
    measured: bool,
    held_out: np.ndarray,
    seed: int,
) -> tuple[Problem, np.ndarray]:
    """The problem, and a (steps, loads) mask of where its power stands in for a missing reading."""
    p_kw, q_kvar, unmetered = load_powers(feeder, readings.meter_load, p, q)
    live, has_q = ~np.isnan(p).all(0), ~np.isnan(q).all(0)
    gaps = (np.isnan(p) & live) | (np.isnan(q) & has_q)
    guessed = np.tile(unmetered, (len(p), 1))
    for meter in np.flatnonzero(gaps.any(0)):
        guessed[:, readings.meter_load[meter]] |= gaps[:, meter]
    notes = []
    if gaps.any():
        notes.append(f"{gaps.sum():,} missing powers of {gaps.any(0).sum()} meter(s) were filled in from the others.")
    if (live & ~has_q).any():
        notes.append(
            f"{(live & ~has_q).sum()} meter(s) give no reactive power and take their load's power factor "
            "from the model, so R and X are hard to tell apart."
        )
    if unmetered.any():
        names = name_some(np.array(feeder.load_names)[unmetered])
        guide = "the others" if readings.head_kva is None else "what the head supplies beyond the others"
        notes.append(f"{unmetered.sum()} load(s) have no meter and are taken to follow {guide}: {names}.")

    positions = given = None
    if readings.positions is not None and feeder.controls:
        given = np.isfinite(readings.positions)
        start = [control.start for control in feeder.controls]
        positions = np.where(given, readings.positions, start).astype(int)
        positions = positions if (positions != start).any() else None
    problem = Problem(
        feeder=feeder,
        meter_load=readings.meter_load,
        p_kw=p_kw,
        q_kvar=q_kvar,
        v_volt=v,
        source_volts=source,
        source_measured=measured,
        follows=readings.follows,
        held_out=held_out,
        positions=positions,
        positions_given=given,
        warnings=tuple(notes),
        seed=seed,
        day=_days(readings),
        unmetered_loads=tuple(np.flatnonzero(unmetered).tolist()),
        loads_without_q=tuple(np.unique(readings.meter_load[live & ~has_q]).tolist()),
        exporters=_exporters(feeder, p_kw, unmetered),
        source_angles_measured=readings.source_angles_measured,
        steps_per_hour=_steps_per_hour(readings),
        half_hour=np.asarray(2 * readings.times.hour + readings.times.minute // 30),
        polyphase=tuple(each for each in readings.instruments if len(each) > 1),
    )
    return problem, guessed


def _exporters(feeder: Feeder, p_kw: np.ndarray, unmetered: np.ndarray) -> tuple[int, ...]:
    """Only loads with no meter need them."""
    if not unmetered.any():
        return ()
    often = (p_kw[some_steps(len(p_kw), 2 * _SAMPLE)] < 0).mean(0) > _EXPORTS
    return tuple(np.flatnonzero(often & ~unmetered & [load.is_customer for load in feeder.loads]).tolist())


def _reject_implausible(p: _Screened, q: _Screened, v: _Screened, nominal: np.ndarray) -> list[str]:
    """Turn impossible readings into gaps."""
    wrong_power = (v.values == 0) & (
        p.values == 0
    )  # a meter that reports nothing but zeros did not measure a zero load
    wrong_volts = (v.values < _PLAUSIBLE[0] * nominal) | (v.values > _PLAUSIBLE[1] * nominal)
    sample = some_steps(len(p.values), _SAMPLE)
    usual = np.quantile(np.hypot(*(np.nan_to_num(each.values[sample]) for each in (p, q))), (0.99, 0.5), axis=0)
    limit = np.maximum(_SPIKE * usual[0], np.minimum(usual[1].sum(), _LARGEST_CUSTOMER * np.median(usual[0])) + 1e-9)
    for power in (p.values, q.values):
        wrong_power |= (power > limit) | (power < -limit)
    for each, wrong in ((p, wrong_power), (q, wrong_power), (v, wrong_volts)):
        each.reject(wrong)
    counts = {"voltages that are zero or far from nominal": wrong_volts, "impossible powers": wrong_power}
    return [f"{mask.sum():,} {what} were left out." for what, mask in counts.items() if mask.any()]


def _source(
    feeder: Feeder, readings: Readings, faults: Faults, notes: list[str]
) -> tuple[np.ndarray, bool, np.ndarray]:
    """(steps, 3) source volts, whether they are measured, and the steps at which they can be used."""
    steps, own = len(readings.times), feeder.source_volts
    if readings.source_volts is not None:
        known = np.isfinite(readings.source_volts).all(1)
        if faults.implausible:
            level = np.abs(readings.source_volts[:, own != 0] / own[own != 0])
            known &= ((level > _PLAUSIBLE[0]) & (level < _PLAUSIBLE[1])).all(1)
        if known.mean() >= _LEAST_SOURCE:
            if not known.all():
                notes.append(f"{(~known).sum():,} step(s) without a usable source voltage were left out.")
            return np.where(known[:, None], readings.source_volts, readings.source_volts[known][0]), True, known
        notes.append(f"The source voltage is usable at only {known.sum():,} of {steps:,} steps, and was left out.")
    notes.append("The source voltage is not measured: a change that all meters share is put down to the source.")
    return np.tile(own, (steps, 1)), False, np.ones(steps, bool)
