"""The loss and its gradient through the module, fold by fold, for a batch of runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch

from physgl_torch.estimation.folds import Fold
from physgl_torch.estimation.inference import Inference
from physgl_torch.estimation.posterior import Slope
from physgl_torch.estimation.problem import Context, Problem, Uncertainty, batch_model, set_impedances
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN


def slopes(model: PowerFlowGNN, runs: Sequence[Inference], folds: Sequence[Sequence[Fold]]) -> list[Slope]:
    """The slope of each run at its present estimate, summed over its folds. Those must agree in their sizes.

    `model` has a run for each. A run that has no curvature gets one, unless the power flow fails.
    """
    set_impedances(model, torch.stack([run.z_ohm for run in runs]))
    linears, curvatures = [run.diagnosis.at(run.z_ohm) for run in runs], [run.curvature for run in runs]

    def of_fold(fold: Sequence[Fold]) -> list[Slope]:
        inputs = [run.diagnosis.problem.inputs(model.r.device, fold[k].solved) for k, run in enumerate(runs)]
        columns = (torch.stack(column) if len(runs) > 1 else column[0][None] for column in zip(*inputs, strict=True))
        volts = model(*columns).unbind()
        weighed = (run.weighed(linears[k], fold[k], volts[k], curvatures[k]) for k, run in enumerate(runs))
        misfits, directions = zip(*weighed, strict=True)
        losses = [misfit.loss(own) for misfit, own in zip(misfits, volts, strict=True)]
        gradients = torch.complex(*torch.autograd.grad(losses, (model.r, model.x)))
        for k, run in enumerate(runs):
            if run.curvature is None:
                curvatures[k] = run.curved(linears[k], misfits[k], directions[k], curvatures[k])
        return [Slope.of(misfits[k], volts[k], run.blocks.rows(gradients[k])) for k, run in enumerate(runs)]

    # Summed as they come: kept to the end, each small gradient would pin down a part of its fold's heap.
    totals = reduce(_added, map(of_fold, zip(*folds, strict=True)))
    for run, curvature in zip(runs, curvatures, strict=True):
        run.curvature = curvature
    return totals


def _added(totals: list[Slope], more: list[Slope]) -> list[Slope]:
    return [total + slope for total, slope in zip(totals, more, strict=True)]


def laplace(problem: Problem, context: Context, z_ohm: np.ndarray) -> Uncertainty:
    """Error bars for an estimate that another method made from the steps that are not held out."""
    run = Inference(problem, context)
    run.rows = run.blocks.rows(tensor(z_ohm, context.device))
    run.change = run.rows - run.blocks.record
    model = batch_model([problem], replace(context, transition="network"))
    with torch.enable_grad():
        (slope,) = slopes(model, [run], [run.diagnosis.folds(~problem.held_out)])
    return run.posterior(slope).uncertainty(run.blocks, run.rows)
