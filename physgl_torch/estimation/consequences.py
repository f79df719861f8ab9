"""What the corrections change on the measured loads: who is outside the voltage limits, and the losses."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError, InputError
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.chunks import chunk_steps
from physgl_torch.estimation.problem import Context, Fit, Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.estimation.validation import fitted_values
from physgl_torch.feeder.bases import base_volts
from physgl_torch.feeder.graph import admittance
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.flow.network_transition import ROUGH
from physgl_torch.flow.terminals import port_nodes
from physgl_torch.flow.windings import transformer_nodes

USUAL_LIMITS_PU = (0.95, 1.05)  # range A of ANSI C84.1
_STEPS = 1000  # the most that are solved, which misses a state that lasts 0.5 % of the time once in 150 runs


def checked_limits(limits: Any) -> tuple[float, float]:
    """The setting `voltage_limits_pu`, as its lower and upper limit."""
    pair = list(limits) if isinstance(limits, Sequence | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(each, Real) for each in pair) or not 0 <= pair[0] < pair[1] <= 2:
        raise InputError(
            f"voltage_limits_pu={limits}: it must be a lower and an upper limit in per unit, such as [0.95,1.05]."
        )
    return float(pair[0]), float(pair[1])


class Consequences:
    """Compares the records with a fit, both under the fit's powers, source voltages and automatic controls."""

    def __init__(self, limits_pu: Sequence[float], context: Context) -> None:
        self.limits, self.context = checked_limits(limits_pu), context
        self._bases: dict[tuple[tuple[str, ...], bytes], np.ndarray] = {}  # OpenDSS is asked once for each model

    @torch.no_grad()
    def of(self, fit: Fit) -> dict[str, Any] | None:
        """As in summary.json. None if either model cannot carry these loads."""
        problem, recorded, device = fit.problem, fit.problem.recorded, self.context.device
        batch = Batch([problem], self.context)
        values, steps = (
            fitted_values(batch, [fit]),
            some_steps(len(problem.p_kw), min(_STEPS, chunk_steps(batch.stack.meters))),
        )
        p_kw, q_kvar, source = batch.inputs(steps)[:3]
        flow = batch.stack.flow(values, p_kw, q_kvar)
        records = PowerFlowGNN(recorded.feeder, ROUGH, runs=1).to(device)
        inputs = (flow.p_kw, flow.q_kvar, source)
        try:
            before = _solved(records, inputs, _recorded_positions(problem)[steps])
            after = _solved(batch.rough_model(values), inputs, problem.all_positions[steps])
        except ConvergenceError:
            return None
        base = self._base_volts(recorded.feeder)
        return {
            "limits_pu": list(self.limits),
            "steps": len(steps),
            "source_measured": bool(problem.source_measured),
            "losses_kw": {"before": float(before[1].mean()), "after": float(after[1].mean())},
            **self._customers(recorded.feeder, base, before[0], after[0]),
        }

    def _base_volts(self, feeder: Feeder) -> np.ndarray:
        """(ports,) by the bus's voltage base, else by the load's rating; NaN where the model has neither."""
        ports = port_nodes(feeder)
        if (key := (feeder.script, ports.tobytes())) not in self._bases:
            self._bases[key] = np.full(len(ports), np.nan)
            with suppress(InputError):  # the files that the model reads may have gone, which must not cost the fit
                by_bus, by_rating = base_volts(feeder, ports, [load for load in feeder.loads for _ in load.ports])
                self._bases[key] = np.where(np.isfinite(by_bus), by_bus, by_rating)
        return self._bases[key]

    def _customers(self, feeder: Feeder, base: np.ndarray, before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
        """From (ports, steps) volts. A customer is outside if any of its ports is, at any step."""
        first = np.cumsum([0, *(len(load.ports) for load in feeder.loads[:-1])])
        customer = np.array([load.is_customer for load in feeder.loads])
        unrated = np.logical_or.reduceat(np.isnan(base), first)
        per_unit = (
            np.stack([before, after])
            / np.where(np.isnan(base), feeder.nominal_volts(port_nodes(feeder)), base)[:, None]
        )
        low, high = np.minimum.reduceat(per_unit, first, 1), np.maximum.reduceat(per_unit, first, 1)
        share = ((low < self.limits[0]) | (high > self.limits[1])).mean(2) * customer
        figures = {"lowest_pu": low.min(2), "highest_pu": high.max(2), "outside_percent": 100 * share}

        def pair(values: np.ndarray) -> dict[str, Any]:
            return dict(zip(("before", "after"), values.round(4).tolist(), strict=True))

        def listed(chosen: np.ndarray) -> list[dict[str, Any]]:
            longest_first = sorted(np.flatnonzero(chosen), key=lambda k: -share[:, k].max())
            return [
                {"load": feeder.loads[k].name, **{name: pair(each[:, k]) for name, each in figures.items()}}
                for k in longest_first
            ]

        was_outside, is_outside = outside = share > 0
        return {
            "customers": int(customer.sum()),
            "without_base": int((unrated & customer).sum()),
            "outside": pair(outside.sum(1)),
            "leave": listed(is_outside & ~was_outside),
            "return": listed(was_outside & ~is_outside),
        }


def _recorded_positions(problem: Problem) -> np.ndarray:
    """(steps, controls) of the records. That an automatic control moves is no correction, so it moves there too."""
    positions = problem.recorded.all_positions.copy()
    found = dict(zip((control.name for control in problem.feeder.controls), problem.all_positions.T, strict=True))
    for k, control in enumerate(problem.recorded.feeder.controls):
        if control.automatic and control.name in found:
            positions[:, k] = found[control.name]
    return positions


def _solved(model: PowerFlowGNN, inputs: tuple[Tensor, ...], positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(ports, steps) voltage magnitudes, and (steps,) kW lost: Re(vᴴ Y v) of the network without its loads.

    The module's `phasors` has both, but takes three times as long, as it finds every current on the way.
    """
    feeder = model.feeder
    p_kw, q_kvar, source = inputs
    job = model.solve(p_kw, q_kvar, source, torch.as_tensor(positions.astype(float), device=source.device)).job
    lines = feeder.with_impedances(torch.complex(model.r, model.x)[0].cpu().numpy()).lines
    y = admittance(lines, feeder.elements, len(feeder.node_bus))
    nodes_of = {element.name: element.nodes.ravel() for element in feeder.elements}
    high, low = port_nodes(feeder).T
    port_volts, watts = [], []
    for steps, state in job.states():
        volts = np.pad(state.node_volts()[0].cpu().numpy(), ((0, 1), (0, 0)))  # ground is the last row
        lost = (volts[:-1].conj() * (y @ volts[:-1])).sum(0)
        if job.y_change is not None:
            at = volts[transformer_nodes(feeder)[1]]
            lost += (at.conj() * (job.y_change[0].cpu().numpy() @ at)).sum((0, 1))
        for control, position in zip(feeder.controls, positions[steps].astype(int).T, strict=True):
            at = volts[nodes_of[control.name]]
            lost += np.einsum("is,sij,js->s", at.conj(), control.y_change_siemens[position - control.lowest], at)
        port_volts.append(np.abs(volts[high] - volts[low]))
        watts.append(lost.real)
    return np.hstack(port_volts), np.concatenate(watts) / 1e3
