"""The one interface of both kinds of graph."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.ops import nodata


class Graph(ABC):
    """A batch of graphs on the same nodes and edges, with weights of their own.

    Attributes:
        shape: How the nodes are laid out: `(H, W)` or `(N,)`.
        weights: `(B, *edges)`, with each undirected edge once.
        batched: Whether results on this graph have a batch axis.
        valid: None, or bool `(B, 1, *shape)`: false at the missing pixels, which have no edges.
    """

    shape: tuple[int, ...]
    weights: Tensor
    batched: bool
    valid: Tensor | None = None

    @abstractmethod
    def reweighted(self, weights: Tensor) -> Self:
        """The same edges with other weights. Those that are 0 here must stay 0."""

    @abstractmethod
    def ends(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The signal at the first and at the second end of each edge, each `(B, C, *edges)`."""

    @abstractmethod
    def collect(self, values: Tensor, sign: float) -> Tensor:
        """Sum `(B, C, *edges)` onto first ends, and `sign` times as much onto second ends."""

    def differences(self, signal: Tensor) -> Tensor:
        """The signal at each edge's first end less that at its second."""
        first, second = self.ends(signal)
        return first - second

    def laplacian(self, signal: Tensor, leak: Tensor | None = None) -> Tensor:
        """(D − W + diag(leak)) x. It sums differences, so a smooth x loses no precision."""
        product = self.collect(self.weights[:, None] * self.differences(signal), -1)
        if leak is None:
            return product
        return product.addcmul(leak, signal)

    def product(self, signal: Tensor) -> Tensor:
        """W x."""
        return -self.laplacian(signal, -self.degree)

    @lazy
    def degree(self) -> Tensor:
        """The sum of each node's weights, `(B, 1, *shape)`."""
        return self.collect(self.weights[:, None], 1)

    def normalized(self) -> Self:
        """With a mean degree of 1, which changes no cut and keeps tiny weights from underflowing."""
        mean = nodata.mean(self.degree, self.valid).flatten()
        return self.scaled(1 / mean.where(mean > 1e-37, 1))

    def scaled(self, factors: Tensor) -> Self:
        """With each sample's weights times its factor."""
        return self.reweighted(self.weights * per_sample_view(factors, self.weights))

    def within(self, parts: Tensor) -> Self:
        """Without the edges between nodes whose `parts` `(B, 1, *shape)` differ."""
        first, second = self.ends(parts)
        return self.reweighted(self.weights * (first == second)[:, 0])

    def to_scipy(self, sample: int = 0) -> Any:
        """One sample's symmetric weight matrix as a SciPy CSR array. Pixels go row by row."""
        from scipy import sparse

        count = math.prod(self.shape)
        nodes = torch.arange(count, device=self.weights.device).view(1, 1, *self.shape)
        weights = self.weights[sample].detach()
        exists = weights > 0
        rows, columns = (end[0, 0][exists].int().cpu().numpy() for end in self.ends(nodes))
        values = weights[exists].cpu().numpy()
        upper = sparse.csr_array((values, (rows, columns)), (count, count))
        return upper + upper.T
