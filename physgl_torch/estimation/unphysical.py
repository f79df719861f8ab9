"""Values that nothing of their kind can have. One customer's must not cost a whole feeder its corrections."""

from dataclasses import replace

import numpy as np

from physgl_torch.errors import name_some
from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.parameters import KINDS
from physgl_torch.estimation.parameters.block import Block
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.problem import Context, Fit
from physgl_torch.estimation.topology import topology_of

_FEW = 0.02  # of the meters


def estimated_blocks(fit: Fit, context: Context) -> list[tuple[Block, Belief]]:
    """Each block of a fit, with its estimate."""
    assert fit.beliefs is not None
    beliefs, topology = fit.beliefs.blocks.copy(), topology_of(fit.problem.feeder)
    beliefs["lines"] = replace(beliefs["lines"], values=LineTable(fit.problem.feeder).rows(fit.z_ohm))
    return [(kind(fit.problem, context, topology), beliefs[kind.name]) for kind in KINDS if kind.name in beliefs]


def unphysical_names(blocks: list[tuple[Block, Belief]]) -> list[str]:
    """With their class."""
    found = ((block, np.flatnonzero(block.unphysical(belief))) for block, belief in blocks)
    return [f"{block.name.removesuffix('s')}.{block.items[k]}" for block, items in found for k in items]


def without_unphysical(fit: Fit, context: Context) -> Fit:
    """If such values touch only a few meters, all that serves those alone goes back to its record, with a warning.

    Something that the model lacks is wrong there, and the values near it have made up for that together.
    """
    assert fit.beliefs is not None
    blocks = [(block, belief) for block, belief in estimated_blocks(fit, context) if block.is_recorded]
    topology = blocks[0][0].topology
    wrong = np.concatenate([block.parts[block.unphysical(belief)] for block, belief in blocks])
    if not len(wrong) or len(meters := topology.reach(wrong)[1]) > _FEW * len(fit.problem.meter_load):
        return fit
    local = topology.serving_only(np.array(meters, int))
    local[wrong] = True
    beliefs, tested = fit.beliefs.blocks.copy(), fit.tested.copy()
    for block, belief in blocks:
        back = local[block.parts, None]
        away = (belief.values - block.record) * back
        covariance = belief.covariance + away[:, :, None] * away[:, None]
        beliefs[block.name] = replace(belief, values=np.where(back, block.record, belief.values), covariance=covariance)
        if block.name in tested:
            tested[block.name] = np.where(back, block.record, tested[block.name])
    entries = fit.problem.feeder.entries
    z_ohm, z_tested_ohm = (np.where(local[entries.line], entries.z_ohm, each) for each in (fit.z_ohm, fit.z_tested_ohm))
    note = (
        f"The readings call for values that {name_some(unphysical_names(blocks))} cannot have. What serves only those "
        f"{len(meters)} meter(s) keeps its record. Check their wiring, units and multipliers."
    )
    problem = replace(fit.problem, warnings=(*fit.problem.warnings, note))
    fit = replace(fit, z_ohm=z_ohm, z_tested_ohm=z_tested_ohm, beliefs=replace(fit.beliefs, blocks=beliefs))
    return replace(fit, problem=problem, tested=tested)
