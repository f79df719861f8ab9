"""An unfinished run of format 1, as a state of today's. It goes on from the same impedances, phases and positions."""

from typing import Any

import numpy as np
import torch

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.variances import Variances
from physgl_torch.estimation.hypotheses import stored
from physgl_torch.estimation.hypotheses.controls import Positions
from physgl_torch.estimation.hypotheses.hypothesis import Hypothesis
from physgl_torch.estimation.hypotheses.phases import OtherPhase
from physgl_torch.estimation.prior.line_errors import LineTable, line_codes
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.flow.device import tensor

_CODES = 200  # that shared errors in format 1
_NEWTON_STEPS = 20


def _lines(theta: np.ndarray, batch: Batch) -> np.ndarray:
    """Format 1 had today's errors of the lines, in the same order, but every one of them added to the record."""
    block = batch.stack.blocks[0]
    errors, code = block.errors(), line_codes(batch.feeder, _CODES)
    lines, _, count = errors.added.shape
    own = theta[: lines * count].reshape(lines, count).copy()
    if errors.shared:
        own[code >= 0, -errors.shared :] = theta[lines * count :].reshape(-1, errors.shared)[code[code >= 0]]
    return block.record + ((errors.added + errors.scaled * block.record[..., None]) @ own[..., None])[..., 0]


def migrated(state: dict[str, Any], problem: Problem, context: Context) -> dict[str, Any]:
    """The variances are learnt anew, and whatever format 1 did not estimate starts at its record."""
    old, batch = state["inference"], Batch([problem], context)
    stack, variances = batch.stack, Variances.start(batch.stack.prior)
    wanted, theta = stack.table([{"lines": _lines(old["theta"].numpy(), batch)}]), torch.zeros_like(variances.excess)
    spread = (variances.variance[:, stack.prior.index] * stack.prior.is_own).sqrt()
    for _ in range(_NEWTON_STEPS):
        values, jacobian = stack.values(theta)
        change = (
            spread
            * (torch.linalg.pinv(jacobian * spread[:, :, None], rtol=1e-6) @ (wanted - values)[..., None])[..., 0]
        )
        theta[:, : stack.prior.shared.start] += (
            change / (2 * change.abs().amax(2, keepdim=True)).clamp(min=1)
        ).flatten(1)

    hypotheses: list[Hypothesis] = [OtherPhase(*move) for move in old["moves"]]
    if old["resolved"] is not None:
        positions = problem.all_positions if old["positions"] is None else old["positions"].numpy()
        hypotheses += [
            Positions(k, tuple(positions[:, k].tolist()), seen) for k, seen in enumerate(old["resolved"].tolist())
        ]
    tested = (
        {} if state["tested"] is None else {"lines": tensor(LineTable(problem.feeder).rows(state["tested"].numpy()))}
    )
    return {
        "learnt": [each[0] for each in (theta, variances.scale, variances.share, variances.excess)],
        "tested": tested,
        "history": state["history"],
        "unreviewed": True,
        "hypotheses": [stored(each) for each in hypotheses],
    }
