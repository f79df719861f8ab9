"""A long series in chunks of bounded size, so that the estimators' working memory does not grow with its length."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from physgl_torch.errors import InputError
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.flow.device import tensor

_STEPS, _READINGS = 2400, 1 << 20  # the most in a chunk: so many steps, or so many readings if that is more
# With very many meters it has fewer, so that it fits in 8 GiB. A meter's tables take as much as so many of its steps.
_MOST_READINGS, _TABLE_STEPS, _FEWEST_STEPS = 16 << 20, 350, 240
_BLOCK = 48  # steps that stay together, so that persistence still shows


@dataclass(frozen=True)
class Chunk:
    """Steps that are worked on together."""

    steps: np.ndarray  # rising
    follows: np.ndarray  # whether each comes one interval after the one before it in the chunk
    day: np.ndarray
    differences: bool  # whether what counts at a step is the change since the one before
    share: float  # of the steps in all chunks

    def series(self, values: Tensor) -> Tensor:
        """What counts of (..., steps) values."""
        if not self.differences:
            return values
        at = tensor(np.flatnonzero(self.follows), values.device)
        return values[..., at] - values[..., at - 1]

    def by_day(self, like: Tensor) -> Tensor:
        """(steps of a series, days) 1 where a step lies in a day."""
        day = self.day[self.follows] if self.differences else self.day
        return tensor(day[:, None] == np.unique(day), like.device).to(like.dtype)


def chunk_steps(meters: int) -> int:
    """The most steps in a chunk."""
    return min(max(_STEPS, _READINGS // meters), max(_MOST_READINGS // meters - _TABLE_STEPS, _FEWEST_STEPS))


def time_slices(steps: int, meters: int) -> list[slice]:
    """Equal slices of consecutive steps, none longer than a chunk."""
    count = -(-steps // chunk_steps(meters))
    return [slice(k * steps // count, (k + 1) * steps // count) for k in range(count)]


def _chunk(problem: Problem, steps: np.ndarray, differences: bool, share: float) -> Chunk:
    follows = np.append(False, np.diff(steps) == 1) & problem.follows[steps]
    return Chunk(steps, follows, problem.days[steps], differences, share)


def chunks(problem: Problem, chosen: np.ndarray | None = None, differences: bool = False) -> list[Chunk]:
    """The steps that have voltages, of those that the mask `chosen` marks.

    Blocks of steps are dealt out at random, so each chunk spans the whole period and the seasons' signal is not lost
    to its means. Each gets its share of the held-out days.
    """
    steps = np.flatnonzero(problem.has_volts if chosen is None else problem.has_volts & chosen)
    count = -(-len(steps) // chunk_steps(len(problem.meter_load)))
    held_out = problem.held_out[steps[::_BLOCK]]
    place = np.lexsort((np.random.default_rng(0).random(len(held_out)), held_out)).argsort()
    dealt = place[np.arange(len(steps)) // _BLOCK] % max(count, 1)
    found = [_chunk(problem, steps[dealt == k], differences, float((dealt == k).mean())) for k in range(count)]
    if differences and not (found := [chunk for chunk in found if chunk.follows.any()]):
        raise InputError(
            "data.readings: the loss on first differences needs voltages at consecutive steps, and there are none.\n"
            "Use noise.loss=levels."
        )
    return found


def enough(chunks: list[Chunk]) -> list[Chunk]:
    """The first, and more if it is one of the short chunks of a very large feeder, to stand for all in the Hessian."""
    return chunks[: max(_STEPS // len(chunks[0].steps), 1)]


def sample_chunk(problem: Problem, most: int) -> Chunk:
    """One chunk of at most `most` steps with voltages, from all over the period."""
    steps = np.flatnonzero(problem.has_volts)
    sample = some_steps(len(steps), min(most, chunk_steps(len(problem.meter_load))))
    return _chunk(problem, steps[sample], differences=False, share=len(sample) / max(len(steps), 1))
