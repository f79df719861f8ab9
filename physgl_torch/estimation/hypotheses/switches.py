"""A loop that is open at another switch than the recorded one, or not open at all."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from physgl_torch.errors import ConvergenceError
from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis
from physgl_torch.estimation.hypotheses.regression import best_span
from physgl_torch.estimation.hypotheses.trial import Trial
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.topology import topology_of
from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.syntax import quoted
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Claim

_STEPS = 256
_MOST = 24  # power flows in one screen
_CLEAR = 2.5  # t-value over the days
_MOST_OF_IT = 0.5  # the share of the scatter between the days' mean errors that a switching must explain


_Choice = tuple[int, str, np.ndarray]  # a tie, the switch that opens, and the meters that its loop feeds


@lru_cache(maxsize=1)
def _trials(feeder: Feeder) -> list[list[_Choice]]:
    """Each tie with each closed switch in its loop, the nearest first, and with none.

    Loops that share no meter are tried in one power flow.
    """
    if not feeder.ties:
        return []
    topology, lines, found = topology_of(feeder), len(feeder.lines), []
    by_name = {element.name: element for element in feeder.elements}
    for number, tie in enumerate(feeder.ties):
        nodes = by_name[tie.name].nodes
        paths = [topology.path(feeder.node_bus[end.max()]) for end in nodes]
        meters = np.array(topology.reach(np.setxor1d(paths[0], paths[1]).astype(np.int64))[1], np.int64)
        for path, other in (paths, paths[::-1]):
            own = [feeder.elements[part - lines] for part in path if part >= lines and part not in other]
            names = [each.name for each in own if each.name.startswith("line.") and each.nodes.shape == nodes.shape]
            found += [(rank, number, name, meters) for rank, name in enumerate(names)]
        found.append((0, number, "", meters))
    trials, taken = [list[_Choice]() for _ in range(_MOST)], np.zeros((_MOST, len(feeder.meter_nodes)), bool)
    for _, number, name, meters in sorted(found, key=lambda each: each[:3]):
        if len(meters) and len(free := np.flatnonzero(~taken[:, meters].any(1))):
            trials[free[0]].append((number, name, meters))
            taken[free[0], meters] = True
    return [each for each in trials if each]


@dataclass(frozen=True)
class OpenPoint(Hypothesis):
    """Tie number `subject` is closed, and the switch `opened` is open, if one is named."""

    opened: str

    rewires = dated = far_reaching = True

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """Few are possible, so each is put into the power flow, at the records' values."""
        batch = evidence.batch
        if evidence.again or not (
            batch.context.faults.wiring and (trials := _trials(batch.problems[0].recorded.feeder))
        ):
            return [cls.held(problem) for problem in batch.problems]
        return [cls._best(evidence, run, trials) for run in range(len(batch.problems))]

    @classmethod
    def _best(cls, evidence: Evidence, run: int, trials: list[list[_Choice]]) -> list[Self]:
        trial, held = Trial(evidence, run, _STEPS), cls.held(evidence.batch.problems[run])
        if any(each.during for each in held):
            return held
        others = [each for each in trial.problem.hypotheses if each not in held]
        recorded, best = trial.residual(others, at_records=True), dict[int, tuple[float, Self]]()
        moved = dict[int, tuple[float, Self]]()
        for choices in trials:
            with suppress(ConvergenceError):
                switched = trial.residual([*others, *(cls(tie, opened) for tie, opened, _ in choices)], at_records=True)
                daily = trial.daily_gains(recorded, switched)
                for tie, opened, meters in choices:
                    start, stop, t_value = best_span(gains := daily[meters].sum(0))
                    if t_value > _CLEAR and (gain := gains[start:stop].sum()) > best.get(tie, (0,))[0]:
                        best[tie] = gain, cls(tie, opened)
                    at = tensor(meters, evidence.batch.device)
                    during, share = trial.level_change(recorded[0][at], switched[0][at])
                    if share > moved.get(tie, (_MOST_OF_IT,))[0]:
                        moved[tie] = share, cls(tie, opened, during=during)
        return [each for _, each in (best | moved).values()]

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """With the other admittances."""
        feeder = problem.feeder
        closed = {feeder.ties[each.subject].name: feeder.ties[each.subject].closed_y_siemens for each in chosen}
        closed |= {each.name: 0 * each.y_siemens for each in feeder.elements if each.name in {h.opened for h in chosen}}
        elements = (
            replace(each, y_siemens=closed[each.name]) if each.name in closed else each for each in feeder.elements
        )
        return replace(problem, feeder=replace(feeder, elements=tuple(elements)))

    def meters(self, problem: Problem) -> np.ndarray:
        """Those that its loop feeds."""
        trials = _trials(problem.recorded.feeder)
        return next(meters for choices in trials for tie, _, meters in choices if tie == self.subject)

    def spoilt(self, problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
        """The losses change too, and with them every voltage."""
        return (own := super().spoilt(problem)) and (own[0], np.arange(len(problem.meter_load)))

    def claims(self, problem: Problem) -> list[Claim]:
        """One for each switch."""
        action = "Check the switch's position, and correct the switching records."
        tie = Claim("switch", problem.feeder.ties[self.subject].name, "open", "closed", action)
        return [tie, Claim("switch", self.opened, "closed", "open", action)] if self.opened else [tie]

    def commands(self, problem: Problem) -> list[str]:
        """Close the one, and open the other."""
        tie = quoted(problem.feeder.ties[self.subject].name)
        return [f"Close {tie} 1", f"Close {tie} 2"] + [f"Open {quoted(self.opened)} 2"] * bool(self.opened)
