"""The equations of the hub, where the areas meet. Tensors are (runs, hub nodes + 1, steps); the last row is padding."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from physgl_torch.flow.clusters import ClusterInverse


@dataclass(frozen=True)
class Moved:
    """Taps and capacitors that leave their starting places.

    A control changes S by a small block D. By Woodbury's identity that adds the current −Q v at the control's
    nodes, where v is their voltage without the change and Q = (I + D S⁻¹)⁻¹ D: exact, and no new factorisation.
    """

    nodes: Tensor
    q: Tensor  # (runs, steps, nodes, nodes)
    columns: Tensor  # (runs, hub + 1, nodes) of S⁻¹
    rows: Tensor  # the same of its transpose


@dataclass(frozen=True)
class Hub:
    """At a chunk of time steps, with taps and capacitors where they stand at each."""

    z: Tensor | ClusterInverse  # (runs, hub + 1, hub + 1) S⁻¹, zero at the source and in the padding
    gain: Tensor  # (runs, hub + 1, 3) from the source's voltages to the hub's
    moved: Moved | None = None

    @cached_property
    def single(self) -> "Hub":
        """The same in single precision."""
        m = self.moved
        moved = m and Moved(m.nodes, *(each.to(torch.complex64) for each in (m.q, m.columns, m.rows)))
        return Hub(self.z.to(torch.complex64), self.gain.to(torch.complex64), moved)

    @cached_property
    def transposed(self) -> "Hub":
        """The one whose `volts` of injections is the transpose of ours."""
        m = self.moved
        return Hub(self.z.mT, self.gain, m and Moved(m.nodes, m.q.mT, m.rows, m.columns))

    def gathered(self, at_slots: Tensor, hub_of: Tensor) -> Tensor:
        """The sums of (runs, slots, steps) injections, at the hub node of each slot."""
        return at_slots.new_zeros(*self.gain.shape[:2], at_slots.shape[-1]).index_add_(1, hub_of, at_slots)

    def volts(self, injected: Tensor | None, source: Tensor | None) -> Tensor:
        """For these injections and this (runs, 3, steps) source."""
        if injected is None:
            volts = torch.bmm(self.gain, cast(Tensor, source))
        else:
            volts = self.z @ injected if source is None else (self.z @ injected).baddbmm_(self.gain, source)
        if m := self.moved:
            volts -= m.columns @ _stepwise(m.q, volts[:, m.nodes])
        return volts

    def source_adjoint(self, adjoint: Tensor) -> Tensor:
        """The transpose of `volts` of the source."""
        if m := self.moved:
            adjoint = adjoint.index_add(1, m.nodes, -_stepwise(m.q.mT, m.columns.mT @ adjoint))
        return self.gain.mT @ adjoint


def _stepwise(matrices: Tensor, columns: Tensor) -> Tensor:
    return (matrices * columns.mT[:, :, None, :]).sum(-1).mT
