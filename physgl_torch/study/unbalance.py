"""Shift load between the phases until a feeder has a given level of unbalance."""

from collections.abc import Callable

import numpy as np

from physgl_torch.errors import InputError
from physgl_torch.feeder.graph import factorised
from physgl_torch.feeder.network import Feeder
from physgl_torch.study.scores import unbalance_level

_TILT = np.array([1.0, 0.0, -1.0])  # more load on phase a, less on phase c
_TILT_STEP, _MOST_TILT = 0.25, 3.0


def unbalancing_weights(feeder: Feeder, level: float, source_amps: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(loads,) factors on the loads that give this level. `source_amps(factors)` solves for (steps, 3) currents."""
    from scipy.optimize import brentq  # slow to import, and most runs ask for no level

    share = _phase_shares(feeder)
    even = np.zeros(3)
    for _ in range(8):
        amps = np.abs(source_amps(np.exp(share @ even))).mean(axis=0)
        even -= np.log(np.clip(amps / amps.mean(), 0.7, 1.4))

    def weights(tilt: float) -> np.ndarray:
        return np.exp(share @ (even + tilt * _TILT))

    def excess(tilt: float) -> float:
        return unbalance_level(source_amps(weights(tilt))) - level

    if (least := excess(0)) > 0:
        raise InputError(
            f"simulation.unbalance={level} cannot be reached: with the phases evened out, the loads of "
            f"{feeder.master.name} still give {level + least:.4f}. Ask for more than that."
        )
    for tilt in np.arange(_TILT_STEP, _MOST_TILT, _TILT_STEP):
        if (most := excess(tilt)) >= 0:
            return weights(brentq(excess, tilt - _TILT_STEP, tilt, xtol=1e-6))
    raise InputError(
        f"simulation.unbalance={level} cannot be reached: the loads of {feeder.master.name} "
        f"give at most {level + most:.4f}. Ask for less than that."
    )


def _phase_shares(feeder: Feeder) -> np.ndarray:
    """(loads, 3) the part of each load's current that each phase of the source carries, through any transformers."""
    nodes = len(feeder.node_bus)
    y, free, factors = factorised(feeder)
    transfer = np.zeros((nodes + 1, 3), complex)  # source amps for one amp drawn at a node; the last row is ground
    transfer[feeder.source_nodes] = np.eye(3)
    transfer[free] = -factors.solve(y[feeder.source_nodes][:, free].T.toarray(), trans="T")
    amps = np.array([np.abs(transfer[load.ports[:, 0]] - transfer[load.ports[:, 1]]).sum(0) for load in feeder.loads])
    return amps / amps.sum(axis=1, keepdims=True)
