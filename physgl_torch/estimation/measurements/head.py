"""The power into the feeder: as the model has it, and what was measured of it beyond the meters."""

import numpy as np
import torch

from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.feeder.graph import admittance
from physgl_torch.flow.device import tensor
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.flow.terminals import port_nodes

_STEPS = 4000


@torch.no_grad()
def modelled_head_kva(problem: Problem, model: PowerFlowGNN) -> np.ndarray:
    """(steps, 3) complex: the loads, the losses and the capacitors. `model` holds the problem's records."""
    feeder, device = problem.feeder, model.r.device
    source, ports = feeder.source_nodes, port_nodes(feeder)
    touching = [part for part in feeder.parts if np.isin(part.nodes, source).any()]
    direct = np.flatnonzero(np.isin(ports, source).any(1))
    near = np.setdiff1d(np.concatenate([source, ports[direct].ravel(), *(part.nodes.ravel() for part in touching)]), -1)
    states = model.solve(*problem.inputs(device)).job.states()
    volts = torch.cat([state.node_volts()[0, tensor(near, device)] for _, state in states], 1).T.cpu().numpy()

    def at(nodes: np.ndarray) -> np.ndarray:
        return volts[:, np.searchsorted(near, nodes)] * (nodes >= 0)

    lines, elements = ([part for part in parts if part in touching] for parts in (feeder.lines, feeder.elements))
    amps = volts @ admittance(lines, elements, len(feeder.node_bus))[source][:, near].toarray().T  # type: ignore[arg-type]
    nodes_of = {part.name: part.nodes.ravel() for part in elements}
    for k, control in enumerate(feeder.controls):
        if (nodes := nodes_of.get(control.name)) is not None:
            change = control.y_change_siemens[problem.all_positions[:, k] - control.lowest]
            amps += (change @ at(nodes)[..., None])[..., 0] @ (nodes[:, None] == source)
    load, va_per_kw = (
        each.cpu().numpy()[direct] for each in (model.terminals.port_load, model.terminals.port_va_per_kw)
    )
    high, low = ports[direct].T
    drawn = np.conj((problem.p_kw[:, load] + 1j * problem.q_kvar[:, load]) * va_per_kw.T / (at(high) - at(low)))
    amps += drawn @ (1.0 * (high[:, None] == source) - (low[:, None] == source))
    return at(source) * amps.conj() / 1e3


def _beyond(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """(steps,) kW at the head less the meters', and (steps, 2) what the losses and the other loads follow."""
    assert problem.head is not None
    total = problem.p_kw @ ~problem.unmetered
    return problem.head.kva.real.sum(1) - total, np.column_stack([total, total**2])


def _less(values: np.ndarray, common: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(np.column_stack([common, np.ones(len(common))])).Q
    return values - basis @ (basis.T @ values)


def beyond_meters(problem: Problem, steps: np.ndarray) -> np.ndarray:
    """The head's kW at these steps, beyond all that follows the meters' total; 0 where it is not read."""
    excess, common = _beyond(problem)
    read, found = np.isfinite(excess), np.zeros(len(excess))
    found[read] = _less(excess[read], common[read]) if read.sum() > 3 else 0
    return found[steps]


def unmetered_power(problem: Problem, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes from step to step of `beyond_meters`, and (steps, loads) those of these loads' powers.

    The latter are as the head sees them: with the losses and the loads with no meter that follow them.
    """
    excess, common = _beyond(problem)
    at = np.flatnonzero(problem.follows[1:] & np.isfinite(np.diff(excess)))
    at = at[some_steps(len(at), _STEPS)]
    powers = problem.p_kw[np.ix_(at + 1, loads)] - problem.p_kw[np.ix_(at, loads)]
    excess, common = excess[at + 1] - excess[at], common[at + 1] - common[at]
    if len(at) < 4:
        return excess[:0], powers[:0]
    following = max(excess @ common[:, 0] / (common[:, 0] @ common[:, 0] or 1.0), 0)
    return _less(excess, common), _less(powers, common) * (1 + following)
