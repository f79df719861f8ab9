"""A long series in folds of bounded size, so that the estimators' working memory does not grow with its length."""

from dataclasses import dataclass

import numpy as np

from physgl_torch.estimation.noise import some_steps
from physgl_torch.estimation.problem import Problem

_STEPS, _READINGS = 2400, 1 << 20  # the most in a fold: so many steps, or so many readings if that is more
_BLOCK = 48  # steps that stay together, so that persistence still shows


@dataclass(frozen=True)
class Fold:
    """Steps that are worked on together, with offsets of their own."""

    steps: np.ndarray  # rising
    differences: bool  # whether what counts at a step is the change since the one before
    share: float  # of the steps in all folds

    @property
    def solved(self) -> np.ndarray:
        """The steps whose power flow is needed."""
        return np.union1d(self.steps - 1, self.steps) if self.differences else self.steps


def fold_steps(meters: int) -> int:
    """The most steps in a fold."""
    return max(_STEPS, _READINGS // meters)


def stretches(steps: int, meters: int) -> list[slice]:
    """Equal stretches of consecutive steps, none longer than a fold."""
    count = -(-steps // fold_steps(meters))
    return [slice(k * steps // count, (k + 1) * steps // count) for k in range(count)]


def folds(problem: Problem, chosen: np.ndarray | None = None, differences: bool = False) -> list[Fold]:
    """The steps that have voltages, of those that the mask `chosen` marks.

    Blocks of steps are dealt out at random, so each fold spans the whole period and the seasons' signal is not lost
    to its offsets. Each gets its share of the held-out days.
    """
    usable = problem.has_volts if chosen is None else problem.has_volts & chosen
    if differences:
        usable = usable & np.append(False, usable[:-1]) & problem.follows
    steps = np.flatnonzero(usable)
    count = -(-len(steps) // fold_steps(len(problem.meter_load)))
    held_out = problem.held_out[steps[::_BLOCK]]
    place = np.lexsort((np.random.default_rng(0).random(len(held_out)), held_out)).argsort()
    fold = place[np.arange(len(steps)) // _BLOCK] % max(count, 1)
    return [Fold(steps[fold == k], differences, float((fold == k).mean())) for k in range(count)]


def sample_fold(problem: Problem, most: int) -> Fold:
    """One fold of at most `most` steps with voltages, from all over the period."""
    steps = np.flatnonzero(problem.has_volts)
    return Fold(
        steps[some_steps(len(steps), min(most, fold_steps(len(problem.meter_load))))], differences=False, share=1.0
    )
