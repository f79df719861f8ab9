"""Gram matrices, summed over columns that come in chunks, and their inverses."""

import torch
from torch import Tensor

_GRAM_COLUMNS = 512


def invert_positive(matrix: Tensor) -> Tensor:
    """The inverse of a positive definite matrix."""
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


class Outer:
    """Σ x xᵀ over all columns x. Only the upper blocks are multiplied out, which saves a third of the time."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.upper, self.block = like.new_zeros(size, size), max(-(-size // 4), 256)
        self.waiting: list[Tensor] = []

    def add(self, columns: Tensor) -> None:
        """They wait until they are enough for a fast matrix product."""
        self.waiting.append(columns)
        if sum(each.shape[1] for each in self.waiting) >= _GRAM_COLUMNS:
            self._multiply()

    def matrix(self) -> Tensor:
        """(size, size)."""
        self._multiply()
        for stop in range(self.block, len(self.upper), self.block):
            self.upper[stop:, stop - self.block : stop] = self.upper[stop - self.block : stop, stop:].T
        return self.upper

    def _multiply(self) -> None:
        if self.waiting:
            columns, self.waiting = torch.cat(self.waiting, 1), []
            for start in range(0, len(columns), self.block):
                rows = slice(start, start + self.block)
                self.upper[rows, start:].addmm_(columns[rows], columns[start:].T)


class Gram:
    """Σ over all columns of x xᵀ, where x[term] = vectors[term] · chunk[line[term]]."""

    def __init__(self, line: Tensor, vectors: Tensor) -> None:
        term, place = vectors.nonzero().T
        self.rows, column = (line[term] * vectors.shape[1] + place).unique(return_inverse=True)
        shape = (len(line), len(self.rows))
        self.mix = torch.sparse_coo_tensor(
            torch.stack([term, column]), vectors[term, place], shape, device=line.device, check_invariants=False
        )
        self.mix_first = shape[0] <= shape[1]  # whichever makes the smaller product
        self.outer, self.total, self.count = Outer(min(shape), vectors), vectors.new_zeros(min(shape)), 0

    def add(self, chunk: Tensor) -> None:
        """Take (lines, 2 conductors, columns) more."""
        columns = chunk.flatten(0, 1).index_select(0, self.rows)
        columns = self.mix @ columns if self.mix_first else columns
        self.outer.add(columns)
        self.total, self.count = self.total + columns.sum(1), self.count + columns.shape[1]

    def matrix(self, centred: bool) -> Tensor:
        """(terms, terms), of x less its mean if `centred`."""
        gram = self.outer.matrix().addr_(self.total, self.total, alpha=-centred / self.count)
        return gram if self.mix_first else self.mix @ (self.mix @ gram).T.contiguous()
