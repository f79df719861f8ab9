"""Where each tap and capacitor stands at each step, from the jumps that it leaves in the meters' voltages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis, Residuals
from physgl_torch.estimation.measurements.covariance import by_area
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.feeder.network import Control
from physgl_torch.feeder.syntax import quoted
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Claim

_WHOLE = 0.55  # how closely estimates must gather at whole numbers: 1 is exactly, 0 is not at all
_RARE = 0.02  # fewer steps than this off the usual position are noise, unless the estimates are sharp
_SHARP = 0.85
_HELD, _STILL, _ROAMING, _LOOSE = 0.01, 0.4, 1.0, 30.0  # standard deviations of a position
_BEYOND = 0.75  # of its range: no control that stays within it scatters more
_ALL_DAY = 0.9  # of a day's steps
_SLOPES, _SLOPE_COST = np.linspace(-3, 3, 121), 0.01  # positions for a standard deviation of load; and what each costs
_SAMPLE = 512  # steps
_NO_MOVE = 0.5  # of a step: a smaller one rounds to none
_DEAD = 0.6  # of a step
_CLEAR = 0.02  # the variance of an estimate that rounds without doubt


@dataclass(frozen=True)
class Positions(Hypothesis):
    """Those of control number `subject`, at every step."""

    positions: tuple[int, ...] = field(repr=False)
    resolved: bool  # whether the readings show each of them; if not, its effect stays free at each step

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """Estimate each step's positions by generalised least squares, and round those of all steps together."""
        batch = evidence.batch
        if not (batch.context.faults.controls and batch.feeder.controls):
            return [[] for _ in batch.problems]
        moves, level = (each.cpu().numpy() for each in _estimates(evidence))
        reach = evidence.linear.control_effects.abs().cpu().numpy()
        fitted = [each["levels"][-len(batch.feeder.controls) :, 0] for each in batch.stack.named(evidence.values)]
        found = [_rounded(*each) for each in zip(batch.problems, moves, level, reach, fitted, strict=True)]
        return [[cls(k, *each) for k, each in enumerate(run)] for run in found]

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """As inputs of the power flow."""
        controls = problem.feeder.controls
        positions, resolved = problem.all_positions.copy(), np.zeros(len(controls), bool)
        for each in chosen:
            positions[:, each.subject], resolved[each.subject] = each.positions, each.resolved
        moving = (positions != [control.start for control in controls]).any()
        return replace(problem, positions=positions if moving else None, resolved=resolved)

    def cost(self, share: float) -> float:
        """The entropy of its moves. Without that, positions would follow the noise, resolved or not."""
        counts = np.unique(np.diff(self.positions), return_counts=True)[1]
        return float(share * -(counts * np.log(counts / counts.sum())).sum())

    def is_idle(self, problem: Problem) -> bool:
        """If the control never leaves its recorded position."""
        return np.array_equal(self.positions, problem.recorded.all_positions[:, self.subject])

    def _fault(self, problem: Problem) -> tuple[int, int, int] | None:
        """For a bank that stays off its record for days on end: its position then, and the first and last such step."""
        control, day, positions = problem.feeder.controls[self.subject], problem.days, np.array(self.positions)
        if not (self.resolved and control.name.startswith("capacitor.")) or problem.given_controls[self.subject]:
            return None
        away = np.bincount(day, positions != control.start) / np.bincount(day).clip(1)
        # One that switches by itself does so within days. One that has failed changes once, if at all.
        if (
            (away > _ALL_DAY).sum() < 2
            or (np.maximum(away, 1 - away) < _ALL_DAY).sum() > 1
            or np.diff(away > 0.5).sum() > 1
        ):
            return None
        steps = np.flatnonzero(away[day] > 0.5)
        return int(np.median(positions[steps])), int(steps[0]), int(steps[-1]) + 1

    def span(self, problem: Problem) -> tuple[int, int] | None:
        """That of a bank's fault."""
        fault = self._fault(problem)
        return None if fault is None or fault[1:] == (0, len(self.positions)) else fault[1:]

    def claims(self, problem: Problem) -> list[Claim]:
        """A bank that is dead, or on when it is recorded as off."""
        control = problem.feeder.controls[self.subject]
        if (fault := self._fault(problem)) is None:
            return []
        was, now = (f"{steps} step(s) on" if steps else "off" for steps in (control.start, fault[0]))
        return [Claim("capacitor", control.name, was, now, "Check the bank's fuses, switch and controller.")]

    def commands(self, problem: Problem) -> list[str]:
        """Its state, if that held for most of the period."""
        control, fault = problem.feeder.controls[self.subject], self._fault(problem)
        if fault is None or 2 * (fault[2] - fault[1]) <= len(self.positions):
            return []
        states = " ".join(str(int(step < fault[0])) for step in range(control.highest))
        return [f"Close {quoted(control.name)} 1"] * (fault[0] > 0) + [f"Edit {quoted(control.name)} states=[{states}]"]


def _estimates(evidence: Evidence) -> tuple[Tensor, Tensor]:
    """(runs, controls, steps) moves from the present positions, and the (runs, controls) part of the meters' means
    that looks like each control's position. A run whose sample shows no control move is not looked at elsewhere."""
    sampled, level = _in(evidence, [evidence.sample])
    if evidence.sample.chunk.share == 1:
        return sampled, level
    still = sampled.abs().amax((1, 2)) < _NO_MOVE
    still &= tensor(
        [each.positions is None or not np.ptp(each.positions, axis=0).any() for each in evidence.batch.problems],
        still.device,
    )
    if still.all():
        return sampled, level
    moves, own_level = _in(evidence, evidence.everywhere())
    return torch.where(still[:, None, None], sampled, moves), torch.where(still[:, None], level, own_level)


def _in(evidence: Evidence, parts: Iterable[Residuals]) -> tuple[Tensor, Tensor]:
    batch = evidence.batch
    effects = batch.meters.spread(evidence.linear.control_effects)
    moves = effects.new_zeros(len(effects), effects.shape[2], len(batch.problems[0].p_kw))
    automatic, first = effects.new_tensor([control.automatic for control in batch.feeder.controls]) > 0, list[Tensor]()
    for part in parts:
        noise, likelihood = part.likelihood.plain, part.likelihood
        first = first or [likelihood.means(part.values)]
        values = torch.where(likelihood.valid, part.values - first[0], 0.0)
        values = by_area(noise.whitening, values + noise.fills(values, likelihood.valid, rough=True))
        white, others = by_area(noise.whitening, effects), by_area(noise.whitening, noise.loadings)
        # The common factors include the controls' own moves; only what lies outside those is noise here.
        others = others - white @ (torch.linalg.pinv(white, rtol=1e-6) @ others)
        loose = torch.full_like(white[:, 0], _LOOSE)
        blur = torch.linalg.inv(white.mT @ white + torch.diag_embed(loose**-2)).diagonal(dim1=1, dim2=2)
        # A control that stands still must not blur the estimates of its neighbours, so it is held near where it is.
        spread = (_most_likely(white, others, loose, values).square().mean(2) - blur).clamp(min=0).sqrt()
        spread = torch.where((spread**2 > blur) | (automatic & (blur < _CLEAR)), loose, spread + _HELD)
        moves[..., part.chunk.steps] = _most_likely(white, others, spread, values)
        if len(first) == 1:
            held = torch.where(spread == loose, 1.0, 1e-3).to(spread.dtype)
            first.append(_most_likely(white, others[..., :0], held, by_area(noise.whitening, first[0]))[..., 0])
    return moves, first[1]


def _most_likely(effects: Tensor, others: Tensor, spread: Tensor, values: Tensor) -> Tensor:
    """(runs, controls, steps) moves that have the standard deviations `spread`, beside other factors. All is white."""
    loadings = torch.cat([effects * spread[:, None], others], 2)
    gram = loadings.mT @ loadings
    gram.diagonal(dim1=1, dim2=2).add_(1)
    return (
        torch.cholesky_solve(loadings.mT @ values, torch.linalg.cholesky(gram))[:, : spread.shape[1]]
        * spread[..., None]
    )


def _rounded(
    problem: Problem, moves: np.ndarray, level: np.ndarray, effects: np.ndarray, fitted: np.ndarray
) -> list[tuple[tuple, bool]]:
    """For each control, its whole positions and whether the readings resolve them.

    `fitted` is how far the fit has moved each control's mean position. Only that tells where a still bank stands.
    """
    seen, present, found = problem.has_volts, problem.all_positions, []
    reach = np.zeros((len(problem.feeder.loads), len(moves)))
    reach[problem.meter_load] = effects
    served_kw = (problem.p_kw @ reach)[seen]
    for k, control in enumerate(problem.feeder.controls):
        estimate = (present[:, k] + moves[k])[seen]
        whole, resolved = _round(control, _detrended(estimate, served_kw[:, k]), level[k])
        if resolved and np.ndim(whole) == 0 and control.name.startswith("capacitor."):
            usual = np.median(present[:, k])
            whole = np.clip(usual + round(fitted[k]) * (abs(fitted[k]) > _DEAD), control.lowest, control.highest)
            whole = whole if usual == control.start or whole == control.start else usual
        if control.automatic and not resolved and estimate.std() > _ROAMING:
            # It stays free, but the power flow is linear in a position only nearby.
            whole = np.clip(np.round(estimate + level[k]), control.lowest, control.highest)
        # A step with no voltages keeps the position of the step before.
        whole = np.broadcast_to(whole, len(estimate)).astype(int)[(seen.cumsum() - 1).clip(0)]
        if problem.positions_given is not None:
            whole = np.where(problem.positions_given[:, k], present[:, k], whole)
        found.append((tuple(whole.tolist()), bool(resolved)))
    return found


def _detrended(estimate: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Wrong impedances upstream add a share of the load: take out the share that leaves whole numbers."""
    load = (load - load.mean()) / (load.std() or 1.0)
    slopes = _SLOPES
    sample = some_steps(len(load), _SAMPLE)
    wholeness = np.abs(np.exp(2j * np.pi * (estimate[sample] - slopes[:, None] * load[sample])).mean(1))
    return estimate - slopes[np.argmax(wholeness - _SLOPE_COST * np.abs(slopes))] * load


def _round(control: Control, estimate: np.ndarray, level: float) -> tuple[np.ndarray | int, bool]:
    """The meters' offsets hide a control's mean position, so its moves are rounded first and placed afterwards."""
    phasor = np.exp(2j * np.pi * estimate).mean()
    if abs(phasor) < _WHOLE:
        # Estimates that scatter little, or far more than the control can move, say that it matters no more than noise.
        return control.start, not _STILL < estimate.std() < _BEYOND * (control.highest - control.lowest)
    moves = np.round(estimate - np.angle(phasor) / (2 * np.pi)).astype(int)
    unusual = 1 - np.bincount(moves - moves.min()).max() / len(moves)
    if unusual <= (_RARE if abs(phasor) < _SHARP else 2 / len(moves)):
        return control.start, True
    wanted = estimate.mean() + level - moves.mean()
    shifts = np.arange(control.lowest - moves.max(), control.highest - moves.min() + 1)
    outside = np.array([np.mean((moves + s < control.lowest) | (moves + s > control.highest)) for s in shifts])
    shift = shifts[np.argmin(100 * outside + np.abs(shifts - wanted) / max(control.highest - control.lowest, 4))]
    return np.clip(moves + shift, control.lowest, control.highest), True
