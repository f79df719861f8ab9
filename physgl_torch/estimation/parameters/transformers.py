"""Each service transformer's percent R, percent X and fixed ratio."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.linear_flow import Adjoint, Point
from physgl_torch.estimation.parameters.block import Block, Flow, impedance_forms, real_form
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.flow.model import TRANSFORMER_PARAMETERS, varies_transformers
from physgl_torch.flow.windings import Windings, transformer_nodes
from physgl_torch.results.calibration import TRANSFORMER_COLUMNS
from physgl_torch.results.findings import SIGNIFICANT, Finding, certainly_off, two_sided

_IMPEDANCE = Component("transformer", 0.1, (0.005, 0.5))  # R and X, each on its own
_SIZE = Component("transformer_size", 0.02, (0.005, 0.03), gross=0.7, share=0.05, learn_share=True)  # both alike
# A ratio is either as recorded, or off by a tap or two. Measured ones also lie between the steps.
_RATIO = Component("ratio", 1e-4, gross=0.03, share=0.05, learn_share=True)
# Records often give all the same default R. Only those with a meter on their secondary share that error. For others it
# would trade freely against the code of their service lines, and then the optimum lies far from the posterior mean.
_DEFAULT_R = Component("transformer_default", 1e-4, gross=0.7, share=0.05)
# All may have the wrong rated voltage. Without a meter on the primary, that counts as an error of the source's meter.
_RATED_VOLTS = Component("ratio", 1e-4, gross=0.05, share=0.02)
_WRONG_RATIO, _RIGHT_RATIO = 0.01, 0.005  # a finding is off by the first, and certainly by the second
_SEVERAL = 3
_MOST_FACTOR, _MOST_RATIO = 10.0, 0.15  # beyond these, it is no longer the recorded transformer on any of its taps


class Transformers(Block):
    """A leakage impedance enters as a line's does, as a series voltage dZ I; the ratio as one of dt V."""

    name, steady = "transformers", ("ratio",)

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.items, self.columns = self.feeder.transformer_names, ["r_percent", "x_percent", "ratio"]
        self.record = np.array([unit.values for unit in self.feeder.transformers]).reshape(-1, 3)
        self.parts = transformer_nodes(self.feeder)[0]
        self.free = ~context.prior.locked_transformers(self.feeder) & varies_transformers(context.transition)

    def errors(self) -> Errors:
        """All are factors, so no value can reach zero: each value's own, the size, and the R and ratio of all alike."""
        scaled = np.hstack([np.eye(3), [[1, 1, 0], [1, 0, 0], [0, 0, 1]]]) * self.free[:, None, None]
        meter_bus = self.feeder.node_bus[self.feeder.meter_nodes.max(1)]
        metered = np.isin(self.topology.far_bus[self.parts], meter_bus)
        scaled[:, 0, 4] *= metered & (metered.sum() >= _SEVERAL)
        scaled[:, 2, 5] *= not self.topology.beyond(self.parts)[meter_bus].all()
        components = (*map(self.context.prior.adapted, (_IMPEDANCE, _SIZE, _DEFAULT_R)), _RATIO, _RATED_VOLTS)
        return Errors(
            0 * scaled, scaled, components, np.array([0, 0, 3, 1, 2, 4]), code=np.zeros(len(scaled), int), shared=2
        )

    def enter(self, values: Tensor, flow: Flow) -> None:
        """As the module's three parameters."""
        flow.parameters |= zip(TRANSFORMER_PARAMETERS, values.unbind(-1), strict=True)

    def zones(self) -> np.ndarray:
        """That of its secondary."""
        return self.topology.part_zone[self.parts]

    def aspects(self) -> np.ndarray:
        """The impedance, and the ratio."""
        return np.array([[1.0, 1, 0], [0, 0, 1]])

    def forms(self) -> np.ndarray:
        """The rows are the branches' currents, and one more for the ratio."""
        windings = Windings.of(self.feeder)
        forms = impedance_forms(np.stack([windings.per_r.numpy(), 1j * windings.per_x.numpy()], 1))
        forms = np.pad(forms, ((0, 0), (0, 1), (0, 1), (0, 1)))
        forms[:, 2, -1, -1] = 1
        return forms

    def _branches(self, point: Point, volts: Tensor, items: Tensor) -> tuple[Tensor, Tensor]:
        """The currents in the leakage branches, and the primary's share of their voltages for a ratio of one."""
        linear = point.linear
        y, turns = (each[:, items] for each in linear.windings)
        terminals = linear.system.transformer_volts(volts, items)
        return y @ turns @ terminals, linear.model.windings.primary[items].to(y.dtype) @ terminals

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """The admittance is Bᵀ Z⁻¹ B, so a change dB of the turns moves a meter by −Re(Ṽᵀ dBᵀ I + Ĩᵀ dB V)."""
        point = adjoint.point
        current, primary = self._branches(point, point.volts, items)
        adjoint_current, adjoint_primary = self._branches(point, adjoint.volts, items)
        by_ratio = -(adjoint_primary * current + adjoint_current * primary).real.sum(2, keepdim=True)
        return torch.cat([real_form(adjoint_current, -1), by_ratio], 2)

    def right(self, point: Point, items: Tensor) -> Tensor:
        """The currents, and 1."""
        return pad(real_form(self._branches(point, point.volts, items)[0], 1), (0, 0, 0, 1), value=1.0)

    def _factors(self, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Values and standard deviations over the records."""
        record = np.where(self.record > 0, self.record, np.inf)
        return np.where(self.record > 0, belief.values / record, 1.0), belief.std / record

    def sizes(self, belief: Belief) -> np.ndarray:
        """By R and X alike."""
        return np.sqrt(self._factors(belief)[0][:, :2].prod(1))

    def unphysical(self, belief: Belief) -> np.ndarray:
        """Too far from the record to be a transformer in its place."""
        factor = self._factors(belief)[0]
        return np.asarray(~(np.abs(np.log(factor)) <= np.log([_MOST_FACTOR, _MOST_FACTOR, 1 + _MOST_RATIO])).all(1))

    def warnings(self, belief: Belief) -> list[str]:
        """If they could not be estimated; or if most ratios are off one way, which one instrument could explain."""
        if self.context.prior.transformers and not varies_transformers(self.context.transition):
            return ["The transformers keep their records, as this transition cannot vary them."]
        change = (self._factors(belief)[0][:, 2] - 1)[belief.std[:, 2] < _WRONG_RATIO]
        if len(change) < _SEVERAL or abs(usual := np.median(change)) < _WRONG_RATIO:
            return []
        return [
            f"Most transformers' ratios are about {100 * usual:+.1f} % off their records. An error in the source's "
            "measured voltage would look much the same, so check that first."
        ]

    def table(self, belief: Belief, improved: bool) -> pd.DataFrame:
        """One row for each that is estimated. If the records are kept, their bars reach to the rejected estimate."""
        values = belief.values if improved else self.record
        p_value = 3 * two_sided(belief.values - self.record, belief.std).min(1)
        lines = [self.topology.only_line_from(part) for part in self.parts]
        numbers = np.hstack([values, np.hypot(belief.std, belief.values - values), self.record])
        groups = ["" if line is None else self.feeder.lines[self.topology.line_groups[line]].name for line in lines]
        columns = [self.items, *numbers.T, belief.determined, (p_value < SIGNIFICANT) & improved, groups]
        return pd.DataFrame(dict(zip(TRANSFORMER_COLUMNS, columns, strict=True)))[belief.std.any(1)].reset_index(
            drop=True
        )

    def findings(self, belief: Belief) -> list[Finding]:
        """Impedances and ratios that are off."""
        factor, std = self._factors(belief)
        impedance = certainly_off(factor[:, :2] - 1, std[:, :2]).max(1)
        ratio = certainly_off(factor[:, 2] - 1, std[:, 2], _WRONG_RATIO, _RIGHT_RATIO)
        found = []
        for k in np.flatnonzero(impedance + ratio):
            name, reach = f"transformer.{self.items[k]}", self.topology.reach(self.parts[[k]])
            both = self.record[k], belief.values[k]
            if impedance[k]:
                was, now = (f"R {r:.3g} %, X {x:.3g} %" for r, x, _ in both)
                action = "Read the nameplate's kVA and impedance, and correct the record."
                found.append(Finding("transformer", name, was, now, belief.effect[k, 0], reach, impedance[k], action))
            if ratio[k]:
                was, now = (f"ratio {each:.4f}" for *_, each in both)
                action = "Check the tap position and the rated voltages, and correct the record."
                found.append(Finding("tap", name, was, now, belief.effect[k, 1], reach, ratio[k], action))
        return found
