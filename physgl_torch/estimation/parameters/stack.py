"""The blocks of a batch as one padded table of values, and as a function of one flat vector of errors θ."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from physgl_torch.estimation.linear_flow import Adjoint, LinearFlow, Point
from physgl_torch.estimation.parameters import KINDS
from physgl_torch.estimation.parameters.block import Block, Flow
from physgl_torch.estimation.parameters.levels import GAIN
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.problem import Context, Problem
from physgl_torch.estimation.topology import Topology
from physgl_torch.estimation.zones import HUB
from physgl_torch.flow.device import tensor


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """One after the other along the first dimension, with the others padded with zeros."""
    joined = np.zeros((sum(map(len, arrays)), *np.max([array.shape[1:] for array in arrays], 0)), arrays[0].dtype)
    for start, array in zip(np.cumsum([0, *map(len, arrays)]), arrays, strict=False):
        joined[start : start + len(array), *map(slice, array.shape[1:])] = array
    return joined


class Stack:
    """Values are (runs, items, width). θ is (runs, errors): each item's own, those that codes share, the meters' gains.

    The gains are marginalised out of the objective, so they stay zero in θ, and only their variances are used.
    """

    def __init__(self, problems: Sequence[Problem], context: Context, topology: Topology) -> None:
        self.device, self.meters = context.device, len(problems[0].meter_load)
        runs = [[kind(problem, context, topology) for kind in KINDS] for problem in problems]
        self.runs = [[block for block in run if block.items] for run in runs]
        self.blocks = self.runs[0]
        self.starts = np.cumsum([0, *(len(block.items) for block in self.blocks)]).tolist()
        self.record = self._stacked([[block.record for block in run] for run in self.runs])
        self.zone = np.concatenate([block.zones() for block in self.blocks])
        self.group = np.concatenate([b.groups() + start for b, start in zip(self.blocks, self.starts, strict=False)])

    def _stacked(self, runs: Sequence[Sequence[np.ndarray]]) -> Tensor:
        return tensor(np.stack([_joined(arrays) for arrays in runs]), self.device)

    @cached_property
    def prior(self) -> "ErrorTables":
        """Made only when needed, as a power flow does without it."""
        return ErrorTables(self, [[block.errors() for block in run] for run in self.runs])

    def parts(self, *tables: Tensor) -> Iterator[tuple[Block, list[Tensor]]]:
        """Each block, with its views of these (runs, items, width, ...) tensors."""
        for block, start, stop in zip(self.blocks, self.starts, self.starts[1:], strict=False):
            yield block, [table[:, start:stop, : len(block.columns)] for table in tables]

    def table(self, runs: Sequence[dict[str, np.ndarray]]) -> Tensor:
        """Values from each run's arrays by block name. A block that is not named keeps its records."""
        pairs = zip(self.runs, runs, strict=True)
        return self._stacked([[named.get(block.name, block.record) for block in run] for run, named in pairs])

    def named(self, values: Tensor) -> list[dict[str, np.ndarray]]:
        """The reverse of `table`."""
        arrays = {block.name: own.cpu().numpy() for block, (own,) in self.parts(values)}
        return [{name: array[run].copy() for name, array in arrays.items()} for run in range(len(values))]

    def values(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their (runs, items, width, errors of an item) Jacobian."""
        prior = self.prior
        own = theta[:, prior.index, None]
        factor = (prior.scaled @ own).exp()
        values = (self.record[..., None] + prior.added @ own) * factor
        values, jacobian = values[..., 0], torch.addcmul(prior.added * factor, prior.scaled, values)
        for block, views in self.parts(values, self.record, jacobian):
            block.bound(*views)
        return values, jacobian

    def flow(self, values: Tensor, p_kw: Tensor, q_kvar: Tensor) -> Flow:
        """The module's parameters and powers."""
        flow = Flow(p_kw, q_kvar)
        for block, (own,) in self.parts(values):
            block.enter(own, flow)
        return flow

    def shift(self, values: Tensor, linear: LinearFlow) -> Tensor:
        """(runs, meters) what the values add to the meters' voltages outside the power flow."""
        total = values.new_zeros(len(values), self.meters)
        for block, (own,) in self.parts(values):
            total = total + block.shift(own, linear)
        return total

    def drifts(self, values: Tensor, linear: LinearFlow, steps: np.ndarray) -> list[Tensor]:
        """(runs, meters, steps) what each block adds to their variation, if anything."""
        found = (block.drift(own, linear, steps) for block, (own,) in self.parts(values))
        return [each for each in found if each is not None]

    def patterns(self, linear: LinearFlow) -> list[Tensor]:
        """Those of the blocks that have them."""
        return [each for block in self.blocks if (each := block.patterns(linear)) is not None]

    @property
    def loads_in_hub(self) -> np.ndarray:
        """Those of which any item of the hub changes the power."""
        return np.concatenate([block.loads[block.zones()[: len(block.loads)] == HUB] for block in self.blocks])

    @cached_property
    def forms(self) -> Tensor:
        """(items, width, rows, rows)."""
        forms = [(len(block.items), block.forms()) for block in self.blocks]
        return tensor(_joined([np.broadcast_to(form, (count, *form.shape[1:])) for count, form in forms]), self.device)

    @cached_property
    def steady(self) -> Tensor:
        """(items, width) mask."""
        masks = [np.tile(np.isin(block.columns, block.steady), (len(block.items), 1)) for block in self.blocks]
        return tensor(_joined(masks), self.device)

    @cached_property
    def impedances(self) -> Tensor:
        """(items, width) mask."""
        recorded = np.repeat([block.is_recorded for block in self.blocks], np.diff(self.starts))
        return ~self.steady & tensor(recorded[:, None], self.device)

    @cached_property
    def aspects(self) -> Tensor:
        """(items, aspects, width)."""
        return tensor(
            _joined([np.tile(block.aspects(), (len(block.items), 1, 1)) for block in self.blocks]), self.device
        )

    def left(self, adjoint: Adjoint, items: np.ndarray) -> Tensor:
        """(runs, items, rows, columns) for these rising items."""
        return self._rows(items, lambda block, own: block.left(adjoint, own), torch.float64)

    def right(self, point: Point, items: np.ndarray, dtype: torch.dtype = torch.float64) -> Tensor:
        """(runs, items, rows, points)."""
        return self._rows(items, lambda block, own: block.right(point, own), dtype)

    def _rows(self, items: np.ndarray, of_block: Callable[[Block, Tensor], Tensor], dtype: torch.dtype) -> Tensor:
        parts = np.split(items, np.searchsorted(items, self.starts[1:-1]))
        chosen = zip(self.blocks, parts, self.starts, strict=False)
        rows = [
            of_block(block, tensor(own - start, self.device)) for block, own, start in chosen if len(own) or not start
        ]
        whole = rows[0].new_zeros(len(self.record), len(items), self.forms.shape[-1], rows[0].shape[3], dtype=dtype)
        for view, own in zip(whole.split([own.shape[1] for own in rows], 1), rows, strict=True):
            view[:, :, : own.shape[2]] = own
        return whole


class ErrorTables:
    """The blocks' `Errors` as tensors. Flat ones are (runs, errors)."""

    def __init__(self, stack: Stack, runs: list[list[Errors]]) -> None:
        device = stack.device
        self.added, self.scaled = (
            tensor(np.stack([_joined([getattr(errors, name) for errors in run]) for run in runs]), device)
            for name in ("added", "scaled")
        )
        items, per_item = self.added.shape[1], self.added.shape[3]
        index, count = np.arange(items * per_item).reshape(items, per_item), items * per_item
        for errors, start in zip(runs[0], stack.starts, strict=False):
            coded, last = np.flatnonzero(np.asarray(errors.code) >= 0), errors.added.shape[2]
            if len(coded):
                own = errors.shared * np.asarray(errors.code)[coded, None] + np.arange(errors.shared)
                index[start + coded, last - errors.shared : last] = count + own
                count += int(own.max()) + 1
        self.shared, self.gains = slice(items * per_item, count), slice(count, count + stack.meters)
        self.index, self.is_own = tensor(index, device), tensor(index < items * per_item, device)
        self.sharing = (~self.is_own).nonzero().unbind(1)  # item and column

        def flat(of_errors: Callable[[Errors], ArrayLike], gains: float = 0.0) -> Tensor:
            found = np.zeros((len(runs), self.gains.stop))
            for row, run in zip(found, runs, strict=True):
                own = [np.broadcast_to(of_errors(e), e.added.shape[::2]).astype(float) for e in run]
                np.maximum.at(row, index, np.abs(joined := _joined(own)))
                row[index[joined < 0]] *= -1
            found[:, self.gains] = gains
            return tensor(found, device)

        self.components: list[Component] = list(dict.fromkeys([GAIN, *(c for e in runs[0] for c in e.components)]))
        self.component = flat(lambda e: np.array([self.components.index(c) for c in e.components])[e.component]).long()
        self.active = flat(lambda e: e.added.any(1) | e.scaled.any(1), gains=1) > 0
        self.pseudo, self.pseudo_precision = flat(lambda e: e.pseudo), flat(lambda e: e.pseudo_precision)
        self.is_logarithm = flat(lambda e: e.scaled.any(1)) > 0

    def gradient(self, jacobian: Tensor, of_values: Tensor) -> Tensor:
        """(runs, errors) from a gradient to the values."""
        by_item = (of_values[..., None, :] @ jacobian).flatten(1)
        return torch.zeros_like(self.pseudo).index_add_(1, self.index.flatten(), by_item)
