"""A meter whose powers are scaled by a wrong multiplier. It takes the head's power to tell that from an impedance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from physgl_torch.estimation.hypotheses.clocks import load_name
from physgl_torch.estimation.hypotheses.hypothesis import SAMPLE_STEPS, Evidence, Hypothesis
from physgl_torch.estimation.measurements.head import unmetered_power
from physgl_torch.estimation.problem import LEAST_STEPS, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.results.findings import Claim

_LARGE = 1.3  # the least factor, either way
# A load with no meter and a like routine passes for a smaller factor than this, but explains less of the head's excess.
_PLAIN, _SHARE = 1.7, 0.1
_CLEAR = 6.0  # standard errors
_AGREES = 1.5  # the factor within which the meter's own voltage must bear it out
_MOST = 8  # in one screen
_LARGEST = 1000  # loads that are screened; a smaller one is lost in the head's own noise
_PASSES = 2  # the second has the losses follow the powers as they were put right
# A wrong multiplier is nearly always that of another current transformer, and so off by a ratio of standard ratings.
_USUAL = np.outer([1, 10, 100], [1, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
_WITHIN = 3.0  # standard errors


@dataclass(frozen=True)
class Multiplier(Hypothesis):
    """The true powers of load number `subject` are `factor` times its readings."""

    factor: float

    far_reaching = True

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """What the head supplies beyond the meters follows this meter's power.

        A load with no meter and a like routine can do as much, so unless the head leaves no doubt, the error of the
        meter's own voltage must follow too. That alone cannot decide, as its transformer may be wrong the other way.
        """
        found = []
        for run, problem in enumerate(evidence.batch.problems):
            held = {each.subject: each for each in cls.held(problem)}
            for load, factor, support, plain in _suspects(problem) if evidence.batch.context.faults.meters else ():
                if plain or abs(np.log(_own_factor(evidence.at_records, run, load) / factor)) < np.log(_AGREES):
                    before = held.get(load, cls(load, 1.0))
                    held[load] = cls(load, float(f"{factor * before.factor:.3g}"), support=support + before.support)
            found.append([each for each in held.values() if abs(np.log(each.factor)) > np.log(_LARGE)])
        return found

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """To P and Q."""
        factors = np.ones(problem.p_kw.shape[1])
        factors[[each.subject for each in chosen]] = [each.factor for each in chosen]
        return replace(problem, p_kw=problem.p_kw * factors, q_kvar=problem.q_kvar * factors)

    def cost(self, share: float) -> float:
        """Less what the head says for it."""
        return self.odds - self.support

    def meters(self, problem: Problem) -> np.ndarray:
        """Its own."""
        return np.flatnonzero(problem.meter_load == self.subject)

    def claims(self, problem: Problem) -> list[Claim]:
        """Of the meter's load."""
        found, action = (
            f"{self.factor:.2g} times its readings",
            "Check the meter's current transformers and multiplier.",
        )
        return [Claim("multiplier", load_name(problem, self.subject), "power as read", found, action)]


def _suspects(problem: Problem) -> list[tuple[int, float, float, bool]]:
    """Loads, each with its factor, the log-likelihood ratio, and whether it explains most of the head's excess."""
    if problem.head is None:
        return []
    size = np.abs(problem.p_kw[some_steps(len(problem.p_kw), SAMPLE_STEPS)]).mean(0) * ~problem.unmetered
    loads = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _LARGEST)]
    if not (chosen := _selected(*unmetered_power(problem, loads))):
        return []
    loads, factors = loads[chosen], np.ones(len(chosen))
    for _ in range(_PASSES):
        edits = [Multiplier(load, factor) for load, factor in zip(loads, factors, strict=True)]
        excess, powers = unmetered_power(Multiplier.apply(problem, edits), loads)
        slopes = np.linalg.lstsq(powers, excess)[0]
        left = excess - powers @ slopes
        errors = np.sqrt(np.square(np.linalg.pinv(powers) * left).sum(1)) * factors
        powers, factors = powers / factors, (factors * (1 + slopes)).clip(1 / _USUAL.max())
    explained = np.square((factors - 1) * powers).sum(0) / (left @ left + 1e-12)
    found = zip(loads.tolist(), factors, errors, explained, strict=True)
    return [
        (load, _rounded(factor, error), float(len(left) / 2 * np.log1p(ratio)), ratio > 1)
        for load, factor, error, ratio in found
        if factor > 1 / _USUAL.max()
    ]


def _selected(excess: np.ndarray, powers: np.ndarray) -> list[int]:
    """The columns of `powers` that are clearly off, by forward selection."""
    chosen: list[int] = []
    left, rest = excess, powers
    while len(chosen) < _MOST and len(excess) > 2 * _MOST:
        size = np.square(rest).sum(0) + 1e-12
        slope = left @ rest / size
        # Loads have heavy tails, so the standard error is the sandwich's.
        error = np.sqrt(np.square((left[:, None] - slope * rest) * rest).sum(0)) / size + 1e-12
        off, explained = np.abs(np.log((1 + slope).clip(1e-12))), slope**2 * size
        least = np.log(np.where(explained > _SHARE * left @ left, _LARGE, _PLAIN))
        large = (slope > -1) & (off > least) & (np.abs(slope) > _CLEAR * error)
        large[chosen] = False
        if not large.any():
            break
        chosen.append(int(np.argmax(large * explained)))
        basis = np.linalg.qr(powers[:, chosen]).Q
        left, rest = excess - basis @ (basis.T @ excess), powers - basis @ (basis.T @ powers)
    return chosen


def _rounded(factor: float, error: float) -> float:
    """The nearest usual factor, if the readings allow it."""
    usual = np.concatenate([_USUAL, 1 / _USUAL])
    nearest = usual[np.abs(usual - factor).argmin()]
    return float(nearest if abs(nearest - factor) < _WITHIN * error else factor)


def _own_factor(evidence: Evidence, run: int, load: int) -> float:
    """How many times as far as the model has it the load's voltage falls with its power; 1e-9 if it has no voltage."""
    meters = np.flatnonzero(evidence.batch.problems[run].meter_load == load)[:1]
    residual, modelled, p, _ = (each[run, meters[0]].cpu().numpy() for each in evidence.series.values())
    read, source = np.isfinite(residual), evidence.source(evidence.sample.chunk.steps)[run, 0].cpu().numpy()
    total = evidence.batch.problems[run].p_kw[evidence.sample.chunk.steps].sum(1) - p
    design = np.column_stack([p, total, source, np.ones_like(p)])[read]
    if read.sum() < LEAST_STEPS:
        return 1e-9
    slopes = np.linalg.lstsq(design, np.column_stack([residual, modelled])[read])[0][0]
    return max(1 + slopes[0] / slopes[1], 1e-9) if slopes[1] else 1e-9
