"""Graphs on any nodes, from a sparse matrix."""

import copy
import re
import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import as_float
from gpuseg.graph.base import Graph
from gpuseg.image.arrays import as_tensor

# What PyTorch warns of at the first CSR tensor. A caller of ours can do nothing about either.
_CSR_NOTICES = "Sparse (CSR tensor support is in beta|invariant checks are implicitly disabled)"


def is_sparse(value: object) -> bool:
    """Whether this is a sparse matrix of PyTorch's or SciPy's."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return hasattr(value, "tocoo")


class SparseGraph(Graph):
    """One graph from an `(N, N)` matrix of affinities: superpixels, tokens, points or any nodes.

    Args:
        matrix: A sparse or dense tensor, a SciPy sparse matrix or an array, with entries of at
            least 0. One that is not symmetric, such as nearest neighbours, is averaged with its
            transpose. The diagonal adds to the degrees.
    """

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            matrix = as_tensor("the graph", matrix)
        (rows, columns), values = _checked_entries(matrix)
        count = matrix.shape[0]
        self.shape = (count,)
        self.batched = False

        is_loop = rows == columns
        self._loops = values.new_zeros(count).index_add(0, rows[is_loop], values[is_loop])

        # An entry and its transpose share a key, and each gives half of their edge's weight.
        entry_keys = rows.minimum(columns) * count + rows.maximum(columns)
        edge_keys, edge_of_entry = entry_keys[~is_loop].unique(return_inverse=True)
        halves = values[~is_loop] / 2
        self.weights = values.new_zeros(len(edge_keys)).index_add(0, edge_of_entry, halves)[None]
        self._first, self._second = edge_keys // count, edge_keys % count
        self._incidence = {sign: self._incidence_matrix(sign) for sign in (1.0, -1.0)}

    def _incidence_matrix(self, sign: float) -> Tensor:
        """CSR `(N, E)`, with 1 at an edge's first end and `sign` at its second."""
        (node_count,) = self.shape
        edge_count = len(self._first)
        nodes = torch.cat([self._second, self._first])
        order = nodes.argsort(stable=True)
        row_starts = functional.pad(nodes.bincount(minlength=node_count).cumsum(0), (1, 0))
        columns = order % max(edge_count, 1)
        entries = torch.where(order < edge_count, sign, 1).to(self.weights.dtype)
        # Set here and not on import, since the caller may have reset the filters in between.
        warnings.filterwarnings("ignore", _CSR_NOTICES, UserWarning, re.escape(__name__))
        return torch.sparse_csr_tensor(row_starts, columns, entries, (node_count, edge_count))

    def reweighted(self, weights: Tensor) -> Self:
        graph = copy.copy(self)
        vars(graph).pop("degree", None)
        graph.weights = weights
        return graph

    def scaled(self, factors: Tensor) -> Self:
        graph = super().scaled(factors)
        graph._loops = self._loops * factors
        return graph

    def ends(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        return signal.index_select(2, self._first), signal.index_select(2, self._second)

    def collect(self, values: Tensor, sign: float) -> Tensor:
        return (self._incidence[sign] @ values[0].T).T[None]

    @lazy
    def degree(self) -> Tensor:
        return self.collect(self.weights[:, None], 1) + self._loops

    def to_scipy(self, sample: int = 0) -> Any:
        from scipy import sparse

        return super().to_scipy(sample) + sparse.diags_array(self._loops.numpy(force=True))


def _checked_entries(matrix: Any) -> tuple[Tensor, Tensor]:
    """`sparse_entries`, refusing a matrix that cannot hold affinities."""
    shape = tuple(matrix.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"the graph must be a square matrix (N, N); got {shape}")
    indices, values = sparse_entries("the graph", matrix)
    checks.finite("the graph's list of weights", values)
    advice = "pass the affinities W, not the Laplacian D - W"
    checks.refuse("the graph's list of weights", values < 0, "a negative value", advice)
    return indices, values


def sparse_entries(name: str, matrix: Any) -> tuple[Tensor, Tensor]:
    """The indices `(2, entries)` and the values of a matrix. SciPy's may repeat an index."""
    if isinstance(matrix, Tensor):
        listed = matrix.to_sparse_coo().coalesce()
        indices, values = listed.indices(), listed.values()
    else:
        entries = matrix.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]))
        values = entries.data
    return indices.long(), as_float(as_tensor(name, values))
