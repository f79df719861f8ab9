"""Each line's R and X matrices."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.linear_flow import Adjoint, Point
from physgl_torch.estimation.parameters.block import Block, Flow, impedance_forms, real_form
from physgl_torch.estimation.parameters.line_findings import line_findings, line_table
from physgl_torch.estimation.prior.components import Errors
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Finding

_KNEE = 0.03  # of the least self term: an eigenvalue of R or X below this is bent, so that it stays positive
_LEAST_FACTOR, _MOST_FACTOR = 0.01, 20.0  # of its record; below that, the readings ask for less than no line at all


class Lines(Block):
    """A change dZ acts as a series voltage dZ I, and so moves a meter by Re(Ĩᵀ dZ I), with Ĩ the adjoint current."""

    name = "lines"

    def __init__(self, problem: Problem, context: Context, topology: Topology) -> None:
        super().__init__(problem, context, topology)
        self.layout = layout = LineTable(self.feeder)
        self.items, self.record = self.feeder.line_names, layout.record
        self.columns = [f"{part}{i}{j}" for part in "rx" for i, j in zip(layout.row, layout.col, strict=True)]
        self.parts = np.arange(len(self.items))
        self.free = ~context.prior.is_locked(self.feeder)

    def errors(self) -> Errors:
        """As the prior has them."""
        errors, free = self.context.prior.line_errors(self.layout), self.free[:, None, None]
        return replace(errors, added=errors.added * free, scaled=errors.scaled * free)

    @cached_property
    def _tables(self) -> list[Tensor]:
        layout, present = self.layout, self.layout.used[:, self.layout.place.diagonal()]
        arrays = (
            self.feeder.entries.line,
            layout.entry_place,
            layout.place,
            layout.row,
            layout.col,
            present,
            self.free,
        )
        return [tensor(array, self.context.device) for array in arrays]

    def enter(self, values: Tensor, flow: Flow) -> None:
        """As the module's `r` and `x`."""
        line, place = self._tables[:2]
        flow.parameters |= {"r": values[:, line, place], "x": values[:, line, place + self.layout.half]}

    def bound(self, values: Tensor, record: Tensor, jacobian: Tensor) -> None:
        """A passive line's R and X have no negative eigenvalue. Below the knee κ, λ becomes κ exp(λ / κ − 1).

        A matrix that is recorded with a self term of zero or less, such as the X of a series capacitor, is left alone.
        """
        _, _, place, row, col, present, free = self._tables
        halves, unit = values.unflatten(2, (2, -1)), torch.eye(len(place), dtype=values.dtype, device=values.device)
        recorded, absent = record.unflatten(2, (2, -1))[..., place], ~present[:, None]
        least = recorded.diagonal(dim1=-2, dim2=-1).masked_fill(absent, torch.inf).amin(-1)
        padding = torch.diag_embed(absent * least[..., None])
        matrices = halves[..., place] + padding
        low = torch.linalg.cholesky_ex(matrices - _KNEE * least[..., None, None] * unit).info > 0
        at = (low & (least > 0) & free[:, None] & matrices.isfinite().all(-1).all(-1)).nonzero(as_tuple=True)
        if not len(at[0]):
            return
        knee, lowest = _KNEE * least[at][:, None], torch.linalg.eigvalsh((recorded + padding)[at])[:, :1]
        knee = torch.where(lowest > knee / 100, torch.minimum(knee, lowest / 2), knee)  # a sound record is not bent
        eigenvalues, vectors = torch.linalg.eigh(matrices[at])
        slope = (eigenvalues / knee - 1).clamp(-10, 0).exp()
        bent = torch.where(eigenvalues < knee, knee * slope, eigenvalues)
        halves[at] = ((vectors * bent[:, None]) @ vectors.mT - padding[at])[:, row, col]
        # The derivative of a function of a symmetric matrix, by Daleckii and Krein.
        apart, rise = (each[:, :, None] - each[:, None] for each in (eigenvalues, bent))
        slopes = torch.where(apart.abs() > 1e-6 * knee[..., None], rise / apart, slope[:, None])[:, None]
        rows, vectors = jacobian.unflatten(2, (2, -1)), vectors[:, None]
        rows[at] = (vectors @ (vectors.mT @ rows[at].mT[..., place] @ vectors * slopes) @ vectors.mT)[..., row, col].mT

    def zones(self) -> np.ndarray:
        """That of its far end."""
        return self.topology.part_zone[: len(self.items)]

    def groups(self) -> np.ndarray:
        """Lines in series."""
        return self.topology.line_groups

    def forms(self) -> np.ndarray:
        """One ohm more of R or X, at an entry and its mirror."""
        unit = np.eye(self.layout.half)[:, self.layout.place]
        return impedance_forms(np.concatenate([unit, 1j * unit]))[None]

    def left(self, adjoint: Adjoint, items: Tensor) -> Tensor:
        """The adjoint currents."""
        return real_form(adjoint.point.linear.system.series_currents(adjoint.volts, items), -1)

    def right(self, point: Point, items: Tensor) -> Tensor:
        """The currents."""
        return real_form(point.linear.system.series_currents(point.volts, items), 1)

    def sizes(self, belief: Belief) -> np.ndarray:
        """By the self terms."""
        own, half = np.tile(self.layout.is_self, 2), self.layout.half
        size, recorded = (np.hypot(*np.hsplit(rows * own, [half])).sum(1) for rows in (belief.values, self.record))
        return np.divide(size, recorded, out=np.ones_like(size), where=recorded > 0)

    def unphysical(self, belief: Belief) -> np.ndarray:
        """A self term that has changed its sign, or a line whose size is out of all proportion to its record."""
        size = self.sizes(belief)
        wrong = ((self.record > 0) & np.tile(self.layout.is_self, 2) & ~(belief.values > 0)).any(1)
        return np.asarray(wrong | (size > _MOST_FACTOR) | (size < _LEAST_FACTOR))

    def table(self, belief: Belief, improved: bool) -> pd.DataFrame:
        """One row for each entry."""
        return line_table(self.layout, belief, improved)

    def findings(self, belief: Belief) -> list[Finding]:
        """Line codes, and lines beyond what their code explains."""
        return line_findings(self.layout, belief, self.topology)
