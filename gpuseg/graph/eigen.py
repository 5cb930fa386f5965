"""The smallest solutions of (D − W) x = λ D x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.core.results import Result
from gpuseg.graph import defaults
from gpuseg.graph.base import Graph
from gpuseg.graph.lobpcg import Pencil
from gpuseg.image.inputs import Layout
from gpuseg.runtime.precision import full_precision


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Eigenpairs(Result):
    """What `eigenvectors` returns.

    Attributes:
        values: The eigenvalues in rising order, without the 0 of the constant vector.
        vectors: One channel each, with Σ d x² = Σ d for degrees d, and Σ d x³ at least 0. Where a
            tiny graph has too few, the rest are 0, with the value 2.
    """

    values: Tensor
    vectors: Tensor

    def _panels(self) -> list[Tensor]:
        return [viz.stretched(vector) for vector in self._first(self.vectors)[:4]]


@full_precision
def eigenvectors(
    graph: Graph, count: int, *, seed: int = 0, tol: float = 1e-4, max_iter: int = 300
) -> Eigenpairs:
    """The `count` smallest generalised eigenpairs after the constant one, with no dense matrix.

    Isolated nodes are 0 in every vector. Values and vectors have gradients.

    Args:
        graph: A pixel graph or a general one.
        count: How many to find.
        seed: Seeds the initial vectors.
        tol: Stop when the estimated relative error of every eigenvalue is below this.
        max_iter: The most steps to take.
    """
    checks.stopping(tol, max_iter)
    count = checks.integer("count", count)
    pairs = smallest(graph, count, seed=seed, tol=tol, max_iter=max_iter, name="eigenvectors")
    layout = Layout(graph.batched)
    return Eigenpairs(
        notes=(), **{name: layout.samples(value) for name, value in pairs._content().items()}
    )


def smallest(
    graph: Graph,
    count: int,
    *,
    parts: Tensor | None = None,
    seed: int,
    tol: float,
    max_iter: int,
    name: str | None,
) -> Eigenpairs:
    """`eigenvectors`, always batched. The indicators `parts` `(B, K, *shape)` replace the constant."""
    pencil = Pencil(graph, parts)
    with torch.no_grad():
        start = pencil.start(count + defaults.GUARD_VECTORS, Generator(seed, graph.weights))
        advance = freezing(lambda state: pencil.step(state, count))
        outcome = iterate(advance, start, tol=tol, max_iter=max_iter, name=name, costly=True)
        values, vectors = pencil.leading_pairs(outcome.state, count)
    if torch.is_grad_enabled() and graph.weights.requires_grad:
        values, vectors = pencil.differentiable(values, vectors, min(tol, defaults.GRADIENT_TOL))
    return Eigenpairs(
        values=values,
        vectors=vectors.unflatten(2, graph.shape),
        converged=outcome.converged,
        iterations=outcome.iterations,
    )


def weighted(pairs: Eigenpairs) -> Tensor:
    """Batched eigenvectors, each over the root of its eigenvalue, with the first at its own size."""
    values = pairs.values.clamp(min=1e-8)
    gains = (values[:, :1] / values).sqrt()
    return (pairs.vectors.flatten(2) * gains[..., None]).view(pairs.vectors.shape)
