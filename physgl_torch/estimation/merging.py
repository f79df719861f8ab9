"""Fits put together: those of a feeder's partitions, and one with the error bars of its own estimator."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from physgl_torch.estimation.belief import Belief, Beliefs
from physgl_torch.estimation.parameters import KINDS
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.problem import Fit

_BY_ITEM = ("determined", "effect", "code_effect", "p_value")
_BY_VALUE = ("values", "code_values", "code_std")
_BY_PAIR = ("covariance", "group_covariance")


def _put(whole: Belief, part: Belief) -> tuple[np.ndarray, ...]:
    """Write a part into the whole, and return the index of its values there."""
    number = {name: k for k, name in enumerate(whole.items)}
    items = np.array([number[name] for name in part.items])
    columns = np.array([whole.columns.index(name) for name in part.columns])
    for names, index in (
        (_BY_ITEM, items),
        (_BY_VALUE, np.ix_(items, columns)),
        (_BY_PAIR, np.ix_(items, columns, columns)),
    ):
        for name in names:
            getattr(whole, name)[index] = getattr(part, name)
    whole.group[items] = items[part.group]
    return np.ix_(items, columns)


def merge(whole: Fit, fits: Sequence[Fit]) -> Fit:
    """`whole`, the records of the whole feeder, with each partition's values replaced by its fit."""
    assert whole.beliefs is not None
    blocks, history = deepcopy(whole.beliefs.blocks), []
    tested = {name: belief.values.copy() for name, belief in blocks.items()}
    parts = [fit.beliefs for fit in fits if fit.beliefs]
    for number, (fit, part) in enumerate(zip(fits, parts, strict=True), 1):
        own = fit.tested | {"lines": LineTable(fit.problem.feeder).rows(fit.z_tested_ohm)}
        for name in part.blocks.keys() & {kind.name for kind in KINDS if kind.is_recorded}:
            tested[name][_put(blocks[name], part.blocks[name])] = own.get(name, part.blocks[name].values)
        history += [(f"partition {number}, {stage}", iteration, loss) for stage, iteration, loss in fit.history]
    scales = [part.scales for part in parts]
    typical = {kind: float(np.mean([s[kind] for s in scales if kind in s])) for each in scales for kind in each}
    layout = LineTable(whole.problem.feeder)
    return Fit(
        problem=whole.problem,
        z_ohm=layout.entries(blocks["lines"].values),
        z_tested_ohm=layout.entries(tested["lines"]),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        history=tuple(history),
        beliefs=Beliefs(blocks, typical, sum(part.left_out for part in parts)),
        tested=tested,
    )


def with_own_bars(fit: Fit, beliefs: Beliefs) -> Fit:
    """These beliefs, but for the lines those of `fit.uncertainty`."""
    assert fit.uncertainty is not None
    own, layout = fit.uncertainty, LineTable(fit.problem.feeder)
    std = layout.rows(own.r_std_ohm + 1j * own.x_std_ohm)
    pooled = np.zeros_like(std)
    np.add.at(pooled, own.group, std)  # the widest that a sum's bars can be
    lines = replace(
        beliefs.blocks["lines"],
        values=layout.rows(fit.z_ohm),
        covariance=std[..., None] ** 2 * np.eye(std.shape[1]),
        group_covariance=pooled[own.group, :, None] * pooled[own.group, None],
        determined=own.determined,
        group=own.group,
        p_value=own.p_value,
    )
    return replace(fit, beliefs=Beliefs(beliefs.blocks | {"lines": lines}, own.scales, own.left_out))
