"""A large hub eliminated as the areas are: clusters of its nodes as small blocks, the rest densely."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order
from torch import Tensor

from physgl_torch.flow.device import tensor

LARGEST_BLOCK = 128  # MKL's batched factorisation fails on larger matrices once the thread count has been set
_MOST_DENSE = 320  # hub nodes
_CLUSTER_NODES = 48


def invert(matrices: Tensor) -> Tensor:
    """Inverses of (batch, n, n) matrices. A singular one gives NaN, which the iteration then reports."""
    if matrices.shape[-1] <= LARGEST_BLOCK:
        return torch.linalg.inv_ex(matrices.mT).inverse.mT  # LAPACK's own order, so that nothing is transposed
    return torch.stack([torch.linalg.inv_ex(matrix.mT).inverse.mT for matrix in matrices])


def _padded(rows: list[np.ndarray], padding: int) -> np.ndarray:
    width = max(1, *map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=padding) for row in rows])


@dataclass(frozen=True)
class Clusters:
    """Index tables into the hub's nodes and its row of padding. The source's three nodes are in none."""

    inner: Tensor  # (clusters, nodes)
    shared: Tensor  # (shared + 1,) the nodes between clusters, and the padding
    edge: Tensor  # (clusters, nodes) those that each touches, among them
    place: Tensor  # (hub nodes + 1,) among the inner ones and then the shared ones

    @classmethod
    def of(cls, hub_of: np.ndarray, hub_nodes: int) -> "Clusters | None":
        """Runs of areas in depth-first order, from each area's hub nodes. None if one dense matrix is faster."""
        if hub_nodes <= _MOST_DENSE:
            return None
        area, slot = np.nonzero(hub_of < hub_nodes)
        node, size = hub_of[area, slot], hub_nodes + len(hub_of)
        order = depth_first_order(coo_array((np.ones(len(node)), (node, hub_nodes + area)), (size, size)), 0, False)[0]
        reached = np.zeros(size, int)
        reached[order] = np.cumsum(order < hub_nodes) // _CLUSTER_NODES
        touched = [np.setdiff1d(node[reached[hub_nodes + area] == k], range(3)) for k in np.unique(reached[hub_nodes:])]
        shared = np.append(np.flatnonzero(np.bincount(np.concatenate(touched)) > 1), hub_nodes)
        inner = _padded([np.setdiff1d(each, shared) for each in touched], hub_nodes)
        edge = _padded([np.flatnonzero(np.isin(shared, each)) for each in touched], len(shared) - 1)
        place = np.full(hub_nodes + 1, inner.size + len(shared) - 1)
        place[inner.ravel()], place[shared] = np.arange(inner.size), inner.size + np.arange(len(shared))
        return cls(*map(tensor, (inner, shared, edge, place)))


def _inverse_within(matrices: Tensor, real: Tensor) -> Tensor:
    """Of the rows and columns that `real` marks, with zeros in the others."""
    both = real[..., None] & real[..., None, :]
    return invert((matrices * both + torch.diag_embed(~real)).flatten(0, -3)).view(matrices.shape) * both


@dataclass(frozen=True)
class ClusterInverse:
    """S⁻¹, with those operations of a (runs, hub nodes + 1, hub nodes + 1) tensor that the hub needs."""

    clusters: Clusters
    local: Tensor  # (runs, clusters, nodes, nodes)
    inward: Tensor  # from injections in a cluster to those at its edge
    outward: Tensor  # from its edge's voltages to its own
    between: Tensor  # (runs, shared + 1, shared + 1)

    @classmethod
    def of(cls, clusters: Clusters, schur: Tensor) -> "ClusterInverse":
        """From S, whose last row and column are padding."""
        inner, shared, padding = clusters.inner, clusters.shared, schur.shape[1] - 1
        edge = shared[clusters.edge]
        local = _inverse_within(schur[:, inner[..., None], inner[:, None]], inner < padding)
        to_edge, from_edge = schur[:, edge[..., None], inner[:, None]], schur[:, inner[..., None], edge[:, None]]
        inward, target = -(to_edge @ local), clusters.edge[..., None] * len(shared) + clusters.edge[:, None]
        between = schur[:, shared[:, None], shared]
        between.flatten(1).index_add_(1, target.flatten(), (inward @ from_edge).flatten(1))
        return cls(clusters, local, inward, -(local @ from_edge), _inverse_within(between, shared < padding))

    def __matmul__(self, injected: Tensor) -> Tensor:
        tables = self.clusters
        inner = injected.index_select(1, tables.inner.flatten()).unflatten(1, tables.inner.shape)
        shared = injected.index_select(1, tables.shared)
        shared = self.between @ shared.index_add_(1, tables.edge.flatten(), (self.inward @ inner).flatten(1, 2))
        edge = shared.index_select(1, tables.edge.flatten()).unflatten(1, tables.edge.shape)
        inner = (self.local @ inner).add_(self.outward @ edge)
        return torch.cat([inner.flatten(1, 2), shared], 1).index_select(1, tables.place)

    @property
    def mT(self) -> "ClusterInverse":
        """The transpose."""
        return ClusterInverse(self.clusters, self.local.mT, self.outward.mT, self.inward.mT, self.between.mT)

    def to(self, dtype: torch.dtype) -> "ClusterInverse":
        """In another precision."""
        names = ("local", "inward", "outward", "between")
        return replace(self, **{name: getattr(self, name).to(dtype) for name in names})
