"""From a posterior to each block's error bars."""

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.posterior import Posterior, learnt
from physgl_torch.estimation.bayes.variances import Variances
from physgl_torch.estimation.belief import Belief, Beliefs
from physgl_torch.estimation.chunks import chunks
from physgl_torch.estimation.parameters.stack import Stack


def _prior_covariance(stack: Stack, jacobian: Tensor, variances: Variances) -> Tensor:
    return (jacobian * variances.variance[:, stack.prior.index, None].mT) @ jacobian.mT


def _by_run(stack: Stack, scales: list[dict[str, float]], left_out: list[int], **tables: Tensor) -> list[Beliefs]:
    arrays = {name: table.cpu().numpy() for name, table in tables.items()}

    def belief(run: int, number: int) -> Belief:
        block, start, stop = stack.blocks[number], stack.starts[number], stack.starts[number + 1]
        width, own = len(block.columns), {name: array[run, start:stop].copy() for name, array in arrays.items()}
        own |= {name: own[name][:, :width] for name in ("values", "code_values", "code_std")}
        own |= {name: own[name][:, :width, :width] for name in ("covariance", "group_covariance")}
        own |= {"effect": own["effect"][:, : len(block.aspects())], "group": stack.group[start:stop] - start}
        return Belief(block.items, block.columns, p_value=np.full(stop - start, np.nan), **own)

    return [
        Beliefs({block.name: belief(run, number) for number, block in enumerate(stack.blocks)}, *rest)
        for run, rest in enumerate(zip(scales, left_out, strict=True))
    ]


@torch.no_grad()
def prior_beliefs(stack: Stack) -> list[Beliefs]:
    """The records, with the prior's error bars."""
    variances, record = Variances.start(stack.prior), stack.record
    covariance = _prior_covariance(stack, stack.values(torch.zeros_like(variances.excess))[1], variances)
    tables = {"values": record, "code_values": record, "code_std": 0 * record}
    tables |= {"covariance": covariance, "group_covariance": covariance, "effect": 0 * record}
    return _by_run(
        stack,
        variances.named(),
        [0] * len(record),
        determined=0 * record[..., 0],
        code_effect=0 * record[..., 0],
        **tables,
    )


@torch.no_grad()
def beliefs(posterior: Posterior, values: Tensor) -> list[Beliefs]:
    """The error bars of these values. Away from the posterior's mean, the distance to it counts too."""
    objective, theta = posterior.objective, posterior.reached()
    stack, hessian, groups = objective.batch.stack, objective.hessian, posterior.directions.groups
    wide = Posterior(objective, posterior.variances.cautious(posterior.cavity), theta)
    covariance, prior = wide.covariance(pooled=False), _prior_covariance(stack, wide.slice.jacobian, wide.variances)
    variance, before = (each.diagonal(dim1=-2, dim2=-1) for each in (covariance, prior))
    # Each value by the size of its record, where the values of an item have different units.
    size = torch.where(stack.aspects.sum(2).count_nonzero(1)[:, None] > 1, 1 / before.clamp(min=1e-300), 1.0)
    determined = torch.where(before.sum(2) > 0, ((before - variance) * size).sum(2) / (before * size).sum(2), 0.0)
    away, change = (stack.values(wide.reached())[0] - values)[..., None], groups.total(values - stack.record)
    shared = (
        objective.shared_error[:, None, None] * determined.clamp(0, 1).sqrt()[..., None] * values * stack.impedances
    )
    wider = torch.cat([away, shared[..., None]], 3)
    forms, aspects = stack.forms[groups.index], stack.aspects[groups.index]
    effects = [hessian.effects(((change * mask)[..., None, None] * forms).sum(2)) for mask in aspects.unbind(1)]
    return _by_run(
        stack,
        posterior.variances.named(),
        posterior.directions.left_out.tolist(),
        values=values,
        covariance=covariance + wider @ wider.mT,
        determined=determined.clamp(0, 1),
        group_covariance=(wide.covariance(pooled=True) + groups.total(wider) @ groups.total(wider).mT)[
            :, groups.member
        ],
        effect=torch.stack(effects, 2)[:, groups.member],
        **_of_codes(wide, theta),
    )


def _of_codes(posterior: Posterior, theta: Tensor) -> dict[str, Tensor]:
    """The fields of `Belief` that tell of the errors which items share."""
    prior, stack = posterior.prior, posterior.objective.batch.stack
    only_shared = theta.clone()
    only_shared[:, : prior.shared.start] = 0
    values, jacobian = stack.values(only_shared)
    shared = posterior.by_code(jacobian, pooled=False)
    variance = ((shared.flatten(1, 2) @ posterior.code_covariance).view(shared.shape) * shared).sum(3)
    # An item's last shared error names its code.
    code = (prior.index * ~prior.is_own).amax(1)
    codes, number = code.unique(return_inverse=True)
    change = (values - stack.record)[..., None] * (code[:, None] == codes)[:, None]
    directions = posterior.directions
    effect = posterior.objective.hessian.joint_effects(
        directions.flat(directions.dual @ directions.groups.total(change))
    )
    return {"code_values": values, "code_std": variance.clamp(min=0).sqrt(), "code_effect": effect[:, number]}


@torch.no_grad()
def laplace(batch: Batch, values: Tensor) -> list[Beliefs]:
    """Error bars for values that another method made from the steps that are not held out."""
    problem, variances = batch.problems[0], Variances.start(batch.stack.prior)
    parts = chunks(problem, ~problem.held_out, batch.context.noise.loss == "differences")
    objective = Objective(batch, parts, values, variances, None)
    return beliefs(learnt(objective, variances, torch.zeros_like(variances.excess)), values)
