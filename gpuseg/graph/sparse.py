"""Graphs on any nodes, from a sparse matrix."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import as_float
from gpuseg.graph.base import Graph
from gpuseg.image.arrays import as_tensor


def is_sparse(value: object) -> bool:
    """Whether this is a sparse matrix of PyTorch's or SciPy's."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")


class SparseGraph(Graph):
    """One graph from an `(N, N)` matrix of affinities: superpixels, tokens, points or any nodes.

    Args:
        matrix: A sparse or dense tensor, a SciPy sparse matrix or an array, with entries of at
            least 0. One that is not symmetric, such as nearest neighbours, is averaged with its
            transpose. The diagonal adds to the degrees.
    """

    def __init__(self, matrix: Any) -> None:
        matrix = matrix if is_sparse(matrix) else as_tensor("the graph", matrix)
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
            raise InputError(f"the graph must be a square matrix (N, N); got {tuple(matrix.shape)}")
        (rows, columns), values = sparse_entries("the graph", matrix)
        count = matrix.shape[0]
        checks.finite("the graph's list of weights", values)
        advice = "pass the affinities W, not the Laplacian D - W"
        checks.refuse("the graph's list of weights", values < 0, "a negative value", advice)
        self.shape, self.batched = (count,), False
        loop = rows == columns
        self._loops = values.new_zeros(count).index_add(0, rows[loop], values[loop])

        keys = (rows.minimum(columns) * count + rows.maximum(columns))[~loop]
        keys, edge = keys.unique(return_inverse=True)
        self.weights = values.new_zeros(len(keys)).index_add(0, edge, values[~loop] / 2)[None]
        self._first, self._second = keys // count, keys % count
        self._incidence = {sign: self._incidence_matrix(sign) for sign in (1.0, -1.0)}

    def _incidence_matrix(self, sign: float) -> Tensor:
        """CSR `(N, E)`, with 1 at an edge's first end and `sign` at its second."""
        edges, nodes = len(self._first), torch.cat([self._second, self._first])
        order = nodes.argsort(stable=True)
        starts = torch.nn.functional.pad(nodes.bincount(minlength=self.shape[0]).cumsum(0), (1, 0))
        entries = torch.where(order < edges, sign, 1).to(self.weights.dtype)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")
            return torch.sparse_csr_tensor(
                starts, order % max(edges, 1), entries, (self.shape[0], edges)
            )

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


def sparse_entries(name: str, matrix: Any) -> tuple[Tensor, Tensor]:
    """The indices `(2, entries)` and the values of a matrix. SciPy's may repeat an index."""
    if isinstance(matrix, Tensor):
        listed = matrix.to_sparse_coo().coalesce()
        indices, values = listed.indices(), listed.values()
    else:
        entries = matrix.tocoo()
        indices, values = torch.from_numpy(np.stack([entries.row, entries.col])), entries.data
    return indices.long(), as_float(as_tensor(name, values))
