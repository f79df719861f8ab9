"""Line parameters as one padded row for each line: the upper triangle of R, then that of X."""

import numpy as np
import torch
from torch import Tensor

from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor


class Blocks:
    """Converts between (entries,) complex ohms and (lines, width) real rows."""

    def __init__(self, feeder: Feeder, device: torch.device) -> None:
        entries = feeder.entries
        self.device, self.lines, self.conductors = device, len(feeder.lines), int(entries.col.max()) + 1
        self.row, self.col = np.triu_indices(self.conductors)
        self.half, self.width = len(self.row), 2 * len(self.row)
        place = np.zeros((self.conductors, self.conductors), int)
        place[self.row, self.col] = place[self.col, self.row] = np.arange(self.half)
        self._place = tensor(place, device)
        self._flat = tensor(entries.line * self.half + place[entries.row, entries.col], device)
        self.record = self.rows(tensor(entries.z_ohm, device))
        self.used = self.rows(tensor(np.full(len(entries.line), 1 + 1j), device)) > 0
        self.is_self = tensor(np.tile(self.row == self.col, 2), device)

    def rows(self, z_ohm: Tensor) -> Tensor:
        """(entries,) complex to (lines, width), zero in the padding."""
        padded = z_ohm.new_zeros(self.lines * self.half).index_copy_(0, self._flat, z_ohm).view(self.lines, -1)
        return torch.cat([padded.real, padded.imag], 1)

    def entries(self, rows: Tensor) -> Tensor:
        """The reverse of `rows`."""
        return torch.complex(rows[:, : self.half], rows[:, self.half :]).flatten()[self._flat]

    def matrices(self, rows: Tensor) -> Tensor:
        """(..., width) to (..., 2, conductors, conductors): R and X."""
        return rows.unflatten(-1, (2, self.half))[..., self._place]

    def real_forms(self) -> Tensor:
        """(width, 2 conductors, 2 conductors) [[dR, −dX], [dX, dR]] for one ohm more at each place of a row."""
        r, x = self.matrices(torch.eye(self.width, dtype=self.record.dtype, device=self.device)).unbind(1)
        return torch.cat([torch.cat([r, -x], 2), torch.cat([x, r], 2)], 1)

    def physical(self, rows: Tensor) -> Tensor:
        """The nearest passive lines: positive self terms, and R and X without negative eigenvalues.

        A line that has not left its record stays, and so does a matrix recorded with a negative self term,
        such as the X of a series capacitor.
        """
        matrices, record = self.matrices(rows), self.matrices(self.record).diagonal(dim1=-2, dim2=-1)
        present = self.matrices(self.used).diagonal(dim1=-2, dim2=-1)
        floor = 0.01 * record.masked_fill(~present, torch.inf).amin(-1, keepdim=True)
        spare = torch.diag_embed(~present * 2 * floor)
        values, vectors = torch.linalg.eigh(matrices + spare)
        lifted = (vectors * torch.maximum(values, floor)[..., None, :]) @ vectors.mT - spare
        wrong = (values[..., :1] < floor) & (floor >= 0) & (rows != self.record).any(1)[:, None, None]
        upper = torch.where(wrong[..., None], lifted, matrices)[..., self.row, self.col]
        return upper.flatten(1) * self.used
