"""Power that passes a customer's meter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from physgl_torch.estimation.hypotheses.clocks import load_name
from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis
from physgl_torch.estimation.hypotheses.regression import remainder
from physgl_torch.estimation.measurements.head import beyond_meters
from physgl_torch.estimation.problem import Problem
from physgl_torch.results.findings import Claim

_NOISY = 2.0  # times the usual meter's error, from which an area is looked into
_NEAR = 0.25  # a load is near a meter if it moves it by this share of what its own load does
_OWN = 0.15  # the least share of a load's pattern, in squares, that those with no meter cannot make
_CLEAR = 6.0  # standard errors
_IDLE = 0.05  # the share of the time for which a hidden load is taken to draw nothing
_LEAST = 0.2  # its standard deviation, in those of the metered power
_ONE_SIDED = 0.7  # the least mean of a hidden power, in its standard deviations


@dataclass(frozen=True)
class HiddenLoad(Hypothesis):
    """Load number `subject` draws `kw` more than its meter reads, on average. When it does is not known."""

    kw: float

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """An area's residuals follow the pattern of one customer's load, and that power is really drawn.

        A voltage read at one instant gives the same pattern, but about a mean of zero, and the head does not see it.
        """
        batch, found = evidence.batch, [cls.held(problem) for problem in evidence.batch.problems]
        if not batch.context.faults.meters or evidence.is_first:
            return found
        residual, _, p, q = evidence.series.values()
        source = evidence.source(evidence.sample.chunk.steps).expand(-1, p.shape[1], -1, -1)
        of_trunk = (each.mean(1, keepdim=True).expand_as(p) for each in (p, q))  # what an error upstream follows
        left = remainder(torch.cat([torch.stack([p, q, *of_trunk], -1), source], -1), residual[..., None])[..., 0]
        std = (left.square().sum(2) / residual.isfinite().sum(2)).sqrt().cpu().numpy()
        for run, area in enumerate([batch.topology.zones.meter_area] * len(std)):
            if np.isnan(std[run]).all():
                continue
            explained = [area[meter] for each in found[run] for meter in each.meters(batch.problems[run])]
            for number in np.setdiff1d(area[std[run] > _NOISY * np.nanmedian(std[run])], explained):
                meters = np.flatnonzero((area == number) & np.isfinite(std[run]))
                series = left[run, meters].cpu().numpy(), residual[run, meters].nanmean(1).cpu().numpy()
                found[run] += cls._in_area(evidence, run, meters, *series)
        return found

    @classmethod
    def _in_area(
        cls, evidence: Evidence, run: int, meters: np.ndarray, left: np.ndarray, level: np.ndarray
    ) -> list[Self]:
        problem, effects = evidence.batch.problems[run], evidence.at_records.load_effects(run, meters)
        own, area = problem.meter_load[meters], evidence.batch.topology.zones.meter_area
        # A wrong impedance anywhere in the area follows its metered powers, also those that come with no voltage.
        loads = problem.meter_load[area == area[meters[0]]]
        metered = problem.p_kw[np.ix_(evidence.sample.chunk.steps, loads[~problem.unmetered[loads]])]
        metered = metered - metered.mean(0)
        left = left - (metered @ np.linalg.lstsq(metered, left.T)[0]).T
        # Whatever the loads with no meter, or the feeder as a whole, could make is taken out.
        near = problem.unmetered & (
            np.abs(effects).max(0) > _NEAR * np.median(np.abs(effects[np.arange(len(own)), own]))
        )
        others = np.column_stack([effects[:, near], np.ones(len(meters))][: 1 + (len(meters) > 4)])
        patterns = (
            effects[:, own] - others @ np.linalg.lstsq(others, effects[:, own], rcond=1e-3)[0]
            if others.size
            else effects[:, own]
        )
        size = np.square(patterns).sum(0)
        explained = (
            np.square(patterns.T @ left).sum(1) / (size + 1e-300) * (size > _OWN * np.square(effects[:, own]).sum(0))
        )
        best = int(explained.argmax())
        # Beside a load with no meter, a slight error in the pattern would lay that load at this customer's door.
        beside = (np.abs(effects[best, problem.unmetered]) > _NEAR * abs(effects[best, own[best]])).any()
        if beside or not explained[best] or not problem.feeder.loads[own[best]].is_customer:
            return []
        hidden, mean = patterns[:, best] @ left / size[best], patterns[:, best] @ level / size[best]
        kw = float(-np.quantile(hidden, _IDLE))
        drawn = mean > _ONE_SIDED * hidden.std()
        if problem.head is not None:
            excess = beyond_meters(problem, evidence.sample.chunk.steps)
            slope = hidden @ excess / (hidden @ hidden)
            error = np.sqrt(np.square((excess - slope * hidden) * hidden).sum()) / (hidden @ hidden)
            # The head decides where it can. Large loads with no meter may blind it.
            drawn = slope > 0.5 - 2 * error and (drawn or (slope > _CLEAR * error and mean > 0))
        noise = np.square(left).sum() - explained[best]
        if not drawn or explained[best] < noise / 2 or hidden.std() < _LEAST * problem.p_kw[:, own[best]].std():
            return []
        return [cls(int(own[best]), round(max(kw, float(mean)), 2), support=_CLEAR**2 / 2)]

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """Its mean, for the sake of the meters further off."""
        more = np.bincount([each.subject for each in chosen], [each.kw for each in chosen], problem.p_kw.shape[1])
        return replace(problem, p_kw=problem.p_kw + more)

    def unknown_kw(self) -> float:
        """As large as its mean."""
        return self.kw

    def cost(self, share: float) -> float:
        """Less what its screen says for it."""
        return self.odds - self.support

    def meters(self, problem: Problem) -> np.ndarray:
        """Its own."""
        return np.flatnonzero(problem.meter_load == self.subject)

    def spoilt(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """It follows the customer's habits, and would pass for an impedance of the service."""
        return np.ones(len(problem.p_kw), bool), self.meters(problem)

    def claims(self, problem: Problem) -> list[Claim]:
        """Of the load."""
        found, action = f"about {self.kw:.2g} kW more, on average", "Inspect the service for load ahead of the meter."
        return [Claim("unmetered_load", load_name(problem, self.subject), "power as read", found, action)]
