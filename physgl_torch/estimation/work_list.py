"""Findings from the hypotheses and the meters' flags, the pictures of all findings, and those that are held back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.chunks import time_slices
from physgl_torch.estimation.hypotheses.clocks import load_name
from physgl_torch.estimation.hypotheses.hypothesis import edited
from physgl_torch.estimation.problem import Context, Edit, Fit, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.estimation.validation import fitted_values
from physgl_torch.results.findings import Finding, Picture

_SHOWN, _SAMPLE = 96, 480  # steps in a picture; and from all over the period, for effects and days
_HIGH_LOAD = 2.0  # standard deviations
_TOUCHED = 0.1  # of the largest effect
_PERSISTENCE = 10  # steps that count as one
_METER_FAULTS = {
    "stuck": ("repeats its readings", "Inspect or replace the meter."),
    "reversed": ("power with the wrong sign", "Check the meter's wiring and its current transformers."),
}


@dataclass(frozen=True)
class _Volts:
    """(meters, steps) logarithms, under one model."""

    measured: np.ndarray
    modelled: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.measured - self.modelled


class WorkList:
    """Each kind of finding is compared with the final model less that kind, at a sample of steps."""

    def __init__(self, fit: Fit, context: Context, times: pd.DatetimeIndex) -> None:
        self.fit, self.problem, self.times = fit, fit.problem, times
        usable = np.flatnonzero(self.problem.has_volts)
        middle = int(np.searchsorted(usable, self.problem.p_kw[usable].sum(1).argmax() + usable[0]))
        self.shown = usable[max(min(middle - _SHOWN // 2, len(usable) - _SHOWN), 0) :][:_SHOWN]
        everywhere = np.flatnonzero(self.problem.recorded.has_volts)
        self.steps = np.union1d(self.shown, everywhere[some_steps(len(everywhere), _SAMPLE)])
        self.batch = Batch([self.problem], context)
        self.values = fitted_values(self.batch, [fit])
        self.usual = [each for each in self.problem.hypotheses if each.mostly(self.problem)]
        self.final = self._volts(self.usual)
        self.pictures: dict[tuple[str, str], Picture] = {}

    @torch.no_grad()
    def _volts(self, hypotheses: Sequence[Edit], at_records: bool = False) -> _Volts:
        batch, values = self.batch.revised([edited(self.problem, hypotheses)]), self.values.clone()
        for block, (own, record) in batch.stack.parts(values, batch.stack.record):
            if at_records and block.is_recorded:
                own.copy_(record)
        measured = batch.measured(self.steps)
        try:
            parts = time_slices(len(self.steps), batch.stack.meters)
            modelled = torch.cat([batch.modelled(values, self.steps[part], rough=True) for part in parts], 2)
        except ConvergenceError:  # only the comparison is lost
            modelled = torch.full_like(measured, torch.nan)
        return _Volts(*(batch.meters.pick(each)[0].cpu().numpy() for each in (measured, modelled)))

    def of_values(self, findings: list[Finding], unexplained: np.ndarray) -> tuple[list[Finding], int]:
        """Those whose effect stands well clear of what the model leaves (meters,) unexplained; and how many do not."""
        if not findings:
            return [], 0
        recorded, kept = self._volts(self.usual, at_records=True), []
        effects = _effects(recorded, self.final)
        for each in findings:
            meters = np.array(each.reach[1], int)
            if len(meters) and np.median(unexplained[meters]) * 2 * _HIGH_LOAD > each.effect:
                continue
            kept.append(each)
            if len(meters):
                self.pictures[each.kind, each.element] = self._series(
                    meters[effects[meters].argmax()], recorded, self.final
                )
        return kept, len(findings) - len(kept)

    def of_hypotheses(self) -> list[Finding]:
        """One for each claim."""
        problem, found = self.problem, []
        claimed = [each for each in problem.hypotheses if each.claims(problem)]
        for kind in dict.fromkeys(type(each) for each in claimed):
            own = [each for each in claimed if type(each) is kind]
            others = [each for each in self.usual if each not in own]
            without, applied = (
                self._volts(others),
                self.final if set(own) <= set(self.usual) else self._volts(others + own),
            )
            effects = _effects(without, applied)
            for each in own:
                meters, span = each.meters(problem), each.span(problem)
                if not len(meters):
                    continue
                meter = meters[effects[meters].argmax()]
                touched = meters[effects[meters] >= _TOUCHED * effects[meter]]
                picture = (
                    self._daily(touched, without, applied, span) if span else self._series(meter, without, applied)
                )
                since = self.times[span[0]].date().isoformat() if span and span[0] else ""
                until = f", until {self.times[span[1]].date().isoformat()}" if span and not span[0] else ""
                reach = len(set(problem.meter_load[touched])), tuple(touched.tolist())
                probability = _probability(each, without.error[touched], applied.error[touched], self.steps, span)
                for claim in each.claims(problem):
                    texts = claim.kind, claim.element, claim.recorded, claim.found + until
                    found.append(Finding(*texts, effects[meter], reach, probability, claim.action, since))
                    self.pictures[claim.kind, claim.element] = picture
        return found

    def _series(self, meter: int, recorded: _Volts, found: _Volts) -> Picture:
        at, name = np.searchsorted(self.steps, self.shown), load_name(self.problem, self.problem.meter_load[meter])
        when, read = "around the feeder's peak", np.flatnonzero(np.isfinite(found.measured[meter]))
        if len(read) and not np.isin(at, read).any():
            when, at = "at some of its first readings", read[:_SHOWN]
        series = {"Measured": found.measured, "Model as recorded": recorded.modelled, "Model as found": found.modelled}
        if not np.array_equal(recorded.measured[meter], found.measured[meter], equal_nan=True):
            series = {
                "Measured, as stamped": recorded.measured,
                "Measured, put right": found.measured,
                "Model": found.modelled,
            }
        series = {label: np.exp(values[meter, at]) for label, values in series.items()}
        return Picture(f"The voltage at {name}, {when}.", "V", self.times[self.steps[at]], series)

    def _daily(self, meters: np.ndarray, recorded: _Volts, found: _Volts, span: tuple[int, int]) -> Picture:
        day = self.times[self.steps].normalize()
        squares = {"Model as recorded": recorded.error[meters] ** 2, "Model as found": found.error[meters] ** 2}
        daily = (
            pd.DataFrame({label: pd.DataFrame(each).mean().to_numpy() for label, each in squares.items()})
            .groupby(day)
            .mean()
        )
        series = {label: 100 * np.sqrt(values.to_numpy()) for label, values in daily.items()}
        caption = "Each day's error at the meters that it touches."
        return Picture(caption, "%", pd.DatetimeIndex(daily.index), series, self.times[span[0] or span[1]])


def _effects(before: _Volts, after: _Volts) -> np.ndarray:
    """(meters,) how far the modelled voltage moves at high load."""
    change = np.nan_to_num(after.modelled - before.modelled)
    return np.abs(change.mean(1)) + _HIGH_LOAD * change.std(1)


def _probability(
    hypothesis: Edit, before: np.ndarray, after: np.ndarray, steps: np.ndarray, span: tuple[int, int] | None
) -> float:
    """From its prior odds and its meters' errors, with the meters taken as one."""
    during = (steps >= span[0]) & (steps < span[1]) if span else steps >= 0
    squares = [np.square(np.nan_to_num(each[:, during])).sum() + 1e-300 for each in (before, after)]
    return float(
        max(
            expit(
                during.sum() / (2 * _PERSISTENCE) * np.log(squares[0] / squares[1])
                + hypothesis.support
                - hypothesis.odds
            ),
            0.5,
        )
    )


def flagged_meters(problem: Problem) -> list[Finding]:
    """One for each load whose meter is stuck or reversed. Neither is a fault of the network, so they have no effect."""
    flags = {int(problem.meter_load[meter]): flag for meter, flag in problem.flags.items() if flag in _METER_FAULTS}
    return [
        Finding(
            "meter",
            load_name(problem, load),
            "sound",
            _METER_FAULTS[flag][0],
            0.0,
            (1, ()),
            1.0,
            _METER_FAULTS[flag][1],
        )
        for load, flag in flags.items()
    ]
