"""The Gauss-Newton Hessian as an elementwise product of two Gram matrices; no Jacobian is formed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.diagnosis import Misfit
from physgl_torch.estimation.directions import Directions
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.noise import seeded_normal, some_steps

_SKETCH_METERS, _SKETCH_STEPS = 96, 192  # enough to rank directions
_MOST_STEPS = 4320  # enough for the curvature
_GRAM_COLUMNS = 512


@dataclass(frozen=True)
class Curvature:
    """The loss's Hessian in some directions."""

    directions: Directions
    steps: int
    hessian: Tensor  # (count, count)
    inverse: Tensor

    @classmethod
    def of(cls, linear: Linearisation, misfit: Misfit, directions: Directions) -> "Curvature":
        """(aᵀ W a) ∘ (Iᵀ I), summed over each coordinate's terms. Offsets take up the currents' mean."""
        steps, line = misfit.steps, directions.term_line
        sample = steps[some_steps(len(steps), _MOST_STEPS)]
        product = _gram(_currents(linear, sample, misfit.differences), line, directions.right, centre=True)
        meters = torch.arange(len(misfit.per_volt), device=linear.device)
        units = ((meters[:, None] == some).to(product.dtype) for some in meters.split(linear.width))
        chunks = (linear.sensitivities(misfit.likelihood.root(unit)) for unit in units)
        product.mul_(_gram(chunks, line, directions.left, centre=False))
        for _ in range(2):
            product = product.new_zeros(directions.count, product.shape[1]).index_add_(0, directions.term_of, product)
            product = product.T.contiguous()
        hessian = product.mul_(len(steps) / len(sample))
        return cls(
            directions, len(steps), hessian, invert_positive(hessian + torch.diag(1e-4 + 1e-11 * hessian.diagonal()))
        )

    def over(self, steps: int) -> "Curvature":
        """The same for another number of steps like these."""
        ratio = steps / self.steps
        return self if ratio == 1 else Curvature(self.directions, steps, self.hessian * ratio, self.inverse / ratio)


def invert_positive(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def _currents(linear: Linearisation, steps: np.ndarray, differences: bool) -> Iterator[Tensor]:
    if not differences:
        return linear.currents(steps)
    return (now - before for now, before in zip(linear.currents(steps), linear.currents(steps - 1), strict=True))


def sketch(linear: Linearisation, misfit: Misfit) -> tuple[Tensor, Tensor]:
    """A few columns with about the Gram matrices of all whitened sensitivities, and of all centred currents."""
    meters, steps = len(misfit.per_volt), misfit.steps
    mixes = seeded_normal(meters, _SKETCH_METERS, linear.device) / _SKETCH_METERS**0.5
    if meters <= _SKETCH_METERS:
        mixes = torch.eye(meters, dtype=mixes.dtype, device=mixes.device)
    current = torch.cat(list(_currents(linear, steps[some_steps(len(steps), _SKETCH_STEPS)], misfit.differences)), -1)
    current = (current - current.mean(-1, keepdim=True)) * (len(steps) / current.shape[-1]) ** 0.5
    return linear.sensitivities(misfit.likelihood.root(mixes)), current


def _gram(chunks: Iterable[Tensor], line: Tensor, vectors: Tensor, centre: bool) -> Tensor:
    """Σ over all columns of x xᵀ, where x[term] = vectors[term] · chunk[line[term]]."""
    width = vectors.shape[1]
    term, place = vectors.nonzero().T
    rows, column = (line[term] * width + place).unique(return_inverse=True)
    mix = torch.sparse_coo_tensor(
        torch.stack([term, column]),
        vectors[term, place],
        (len(line), len(rows)),
        device=line.device,
        check_invariants=False,
    )
    mix_first = len(line) <= len(rows)
    size = min(len(line), len(rows))
    gram, total, count = vectors.new_zeros(size, size), vectors.new_zeros(size), 0
    origin = None
    for group in _regrouped(chunk.flatten(0, 1).index_select(0, rows) for chunk in chunks):
        columns = mix @ group if mix_first else group
        if centre:
            origin = columns.mean(1, keepdim=True) if origin is None else origin  # near the mean, to keep digits
            columns -= origin
        gram.addmm_(columns, columns.T)
        total, count = total + columns.sum(1), count + columns.shape[1]
    if centre:
        gram.addr_(total, total, alpha=-1 / count)
    return gram if mix_first else mix @ (mix @ gram).T.contiguous()


def _regrouped(chunks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The same columns, in groups wide enough for a fast matrix product."""
    waiting: list[Tensor] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(each.shape[1] for each in waiting) >= _GRAM_COLUMNS:
            yield torch.cat(waiting, 1)
            waiting = []
    if waiting:
        yield torch.cat(waiting, 1)
