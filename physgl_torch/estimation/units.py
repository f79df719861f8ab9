"""Power in the wrong unit, which makes every impedance look wrong by the same factor."""

from collections.abc import Iterable

import numpy as np

from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.parameters.block import Block
from physgl_torch.estimation.problem import Problem

_DETERMINED = 0.5  # only an item that the readings mostly determine has a say
_SEVERAL = 3
_NEAR = 0.25  # as a logarithm: how far the records' own errors may move the median factor
_MOST = 0.8  # the share of the items that must be nearer to the factor than to their records


def why_wrong_unit(problem: Problem, blocks: Iterable[tuple[Block, Belief]]) -> str | None:
    """The reason, if the estimate is what kWh taken for kW gives, or the reverse, and the head does not deny it."""
    seen = [block.sizes(belief)[belief.determined > _DETERMINED] for block, belief in blocks if block.is_recorded]
    seen, unit = [np.log(each[each > 0]) for each in seen if (each > 0).any()], np.log(problem.steps_per_hour)
    if sum(map(len, seen)) < _SEVERAL or abs(unit) < 2 * _NEAR:
        return None
    sizes = np.concatenate(seen)
    for factor, labelled, meant in ((unit, "kW", "kWh"), (-unit, "kWh", "kW")):
        alike = abs(np.median(sizes) - factor) < _NEAR and (sizes / factor > 0.5).mean() >= _MOST
        if alike and all(np.median(each) / factor > 0.5 for each in seen) and not _head_denies(problem, factor):
            return (
                f"Nearly every impedance comes out about {np.exp(factor):.3g} times its record. The powers were read "
                f"as {labelled}, and are probably {meant}, so the records are kept. "
                "Check data.units.p and data.units.q."
            )
    return None


def _head_denies(problem: Problem, factor: float) -> bool:
    """Whether the head's power is nearer to the loads' as they were read than to exp(`factor`) times that."""
    head, read = problem.head, problem.recorded.p_kw.sum(1)
    if head is None or not (at := np.isfinite(head.kva.real).all(1)).any():
        return False
    return bool(np.log(np.abs(head.kva.real[at].sum(1)).mean() / np.abs(read[at]).mean()) / factor < 0.5)
