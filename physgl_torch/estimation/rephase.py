"""Which phase each load or single-phase spur is really on, by whose voltage its meters follow."""

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.noise import some_steps
from physgl_torch.estimation.problem import Problem
from physgl_torch.feeder.spurs import Spur
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN

_STEPS = 384
_PEERS = 5
_BETTER = 0.8  # another phase must leave at most this share of the recorded phase's unexplained variance
_EVIDENCE = 20.0  # and this log-likelihood ratio


def best_phases(
    model: PowerFlowGNN, problem: Problem, spurs: list[Spur], steps: np.ndarray, residual: Tensor
) -> tuple[tuple[int, int], ...]:
    """The (spur, choice) pairs that depart from the records.

    `residual` is (steps, meters), per unit, centred, with NaN in gaps and outliers. On another phase a spur's
    residual would change by the difference between the two phases' voltages at its bus. From that, each choice
    may take out the spur's own voltage drop, the error that its nearest peers on that phase show, and the source's
    measured voltages: near the source, their noise is most of the difference between the phases.
    """
    device, sample = residual.device, some_steps(len(steps), _STEPS)
    member = np.zeros((len(problem.feeder.loads), len(spurs)))
    for k, spur in enumerate(spurs):
        member[list(spur.loads), k] = 1
    residual, meters = residual[tensor(sample, device)], tensor(member[problem.meter_load], device)
    error = ((residual.nan_to_num() @ meters) / (residual.isfinite().to(meters.dtype) @ meters)).T  # (spurs, steps)
    read = error.isfinite()

    pairs = np.array([np.resize(spur.choices, (3, 2)) for spur in spurs])
    inputs = problem.inputs(device, steps[sample])
    volts = torch.nn.functional.pad(model.solve(*inputs).node_volts().reshape(len(sample), -1), (0, 1)).T
    level = (volts[tensor(pairs[..., 0], device)] - volts[tensor(pairs[..., 1], device)]).abs()
    level = level / level.mean(-1, keepdim=True) - 1  # (spurs, choices, steps)
    now, each = np.zeros(len(spurs), int), torch.arange(len(spurs), device=device)
    for k, choice in problem.moves:
        now[k] = choice
    present = level[each, tensor(now, device)]

    powers = torch.stack([(power @ tensor(member, device)).T for power in inputs[:2]], -1)
    source = inputs[2].abs()
    common = torch.nn.functional.pad(source - source.mean(0), (0, 1), value=1).expand(len(spurs), -1, -1)
    moved, staying = [], []
    for other in level.unbind(1):
        distance = torch.cdist(other, present).fill_diagonal_(torch.inf).masked_fill_(~read.any(1), torch.inf)
        nearest = distance.topk(min(_PEERS, len(spurs) - 1), largest=False).indices
        peers = error[nearest].nanmedian(1).values.nan_to_num() if len(spurs) > 1 else torch.zeros_like(error)
        design = torch.cat([powers, peers[..., None], common], -1) * read[..., None]
        moved.append(_unexplained(design, (error + present - other).nan_to_num()))
        staying.append(_unexplained(design, (error + present - level[:, 0]).nan_to_num()))
    # Where the phases hardly differ, another may win by its peers alone, so the recorded one may take any of them.
    ratio, best = (torch.stack(moved, 1) / torch.stack(staying, 1).amin(1, keepdim=True)).nan_to_num(1.0).min(1)
    wrong = (ratio < _BETTER) & (-(read.sum(1) - 12) / 2 * ratio.log() > _EVIDENCE)
    return tuple((k, int(best[k])) for k in wrong.nonzero()[:, 0].tolist())


def _unexplained(design: Tensor, target: Tensor) -> Tensor:
    """The sum of squares that least squares leaves, for (spurs, steps, terms) and (spurs, steps)."""
    design = torch.nn.functional.normalize(design, dim=1)
    gram = design.mT @ design
    gram.diagonal(dim1=1, dim2=2).add_(1e-9)
    fitted = design @ torch.linalg.solve(gram, design.mT @ target[..., None])
    return (target - fitted[..., 0]).square().sum(1)
