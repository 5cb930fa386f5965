"""The smallest solutions of (D − W) x = λ D x, by LOBPCG (Knyazev, 2001)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks
from gpuseg.core.loop import freezing, iterate
from gpuseg.core.random import Generator
from gpuseg.core.results import Result
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.graph.pixel import PixelGraph
from gpuseg.image.inputs import Layout
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.matrices import precise
from gpuseg.runtime.precision import full_precision

# Vectors beyond those asked for. They keep a close pair at the end from slowing the rest.
_GUARDS = 2
# Eigenvalues below this are 0 in float32.
_ZERO = 1e-7
# Past every true eigenvalue, which is at most 2. It marks a direction that does not exist.
_MISSING = 4.0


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


class State(NamedTuple):
    """X and the last move P, each beside its product with L. Signals are flat, `(B, M, N)`."""

    values: Tensor
    vectors: Tensor
    products: Tensor
    move: Tensor
    move_products: Tensor
    error: Tensor


@full_precision
def eigenvectors(
    graph: Graph, count: int, *, seed: int = 0, tol: float = 1e-4, max_iter: int = 300
) -> Eigenpairs:
    """The `count` smallest generalised eigenpairs after the constant one, with no dense matrix.

    Isolated nodes are 0 in every vector. Values and vectors have gradients.

    Args:
        graph: A pixel graph or a general one.
        count: How many to find.
        seed: Seeds the start.
        tol: Stop when the estimated relative error of every eigenvalue is below this.
        max_iter: The most steps to take.
    """
    checks.stopping(tol, max_iter)
    found = smallest(
        graph,
        checks.integer("count", count),
        seed=seed,
        tol=tol,
        max_iter=max_iter,
        name="eigenvectors",
    )
    samples = Layout(graph.batched).samples
    return Eigenpairs(**{name: samples(value) for name, value in vars(found).items()})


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
    pencil = _Pencil(graph, parts)
    with torch.no_grad():
        start = pencil.start(count + _GUARDS, Generator(seed, graph.weights))
        advance = freezing(lambda state: pencil.step(state, count))
        state, converged, iterations = iterate(
            advance, start, tol=tol, max_iter=max_iter, name=name, costly=True
        )
        exists = state.values[:, :count] < _MISSING - 1
        values, vectors = (
            state.values[:, :count].clamp(0, 2),
            state.vectors[:, :count] * exists[..., None],
        )
        vectors = vectors * torch.where((pencil.mass * vectors**3).sum(2, keepdim=True) < 0, -1, 1)
    if torch.is_grad_enabled() and graph.weights.requires_grad:
        values, vectors = pencil.differentiable(values, vectors, min(tol, 1e-3))
    return Eigenpairs(
        values=values,
        vectors=vectors.unflatten(2, graph.shape),
        converged=converged,
        iterations=iterations,
    )


def weighted(pairs: Eigenpairs) -> Tensor:
    """Batched eigenvectors, each over the root of its eigenvalue, with the first at its own size."""
    values = pairs.values.clamp(min=1e-8)
    gains = (values[:, :1] / values).sqrt()
    return (pairs.vectors.flatten(2) * gains[..., None]).view(pairs.vectors.shape)


class _Pencil:
    """L and D, both over Σ d so that no scale of weights underflows."""

    def __init__(self, graph: Graph, parts: Tensor | None) -> None:
        self._graph = graph
        degree = graph.degree.flatten(2)
        self._total = degree.sum(2, keepdim=True).clamp(min=torch.finfo(degree.dtype).tiny)
        self.mass = degree / self._total
        self._attached = self.mass > 1e-10 / degree.shape[2]
        known = self._attached if parts is None else self._attached * parts.flatten(2)
        self._known = known / (known * self.mass).sum(2, keepdim=True).clamp(min=1e-30).sqrt()
        self._cycle = system.preconditioner(graph, _ZERO * graph.degree)

    def _apply(self, signal: Tensor) -> Tensor:
        return (
            self._graph.laplacian(signal.unflatten(2, self._graph.shape)).flatten(2) / self._total
        )

    def _precondition(self, residual: Tensor) -> Tensor:
        def once(signal: Tensor) -> Tensor:
            return self._cycle((signal * self._total).unflatten(2, self._graph.shape)).flatten(2)

        if isinstance(self._graph, PixelGraph):
            return once(residual)
        # Jacobi alone would need hundreds of the costly outer steps.
        return conjugate_gradients(
            lambda x: self._apply(x).addcmul(self.mass, x, value=_ZERO), residual,
            precondition=once, tol=0, max_iter=15,
        ).state.solution  # fmt: skip

    def _without(self, signal: Tensor, basis: Tensor) -> Tensor:
        """Less its part along the D-orthonormal `basis`."""
        return signal.baddbmm(signal @ (basis * self.mass).mT, basis, alpha=-1)

    def start(self, count: int, draws: Generator) -> State:
        """Noise, smoothed by the preconditioner."""
        noise = draws.normal(1, count, math.prod(self._graph.shape)) * self._attached
        vectors = self._without(noise, self._known)
        smoothed = (
            self._without(self._precondition(self.mass * vectors), self._known) * self._attached
        )
        return self._ritz(torch.cat([smoothed, vectors], 1), None, count)

    def step(self, state: State, wanted: int) -> State:
        residual = state.products.addcmul(
            state.values[..., None] * self.mass, state.vectors, value=-1
        )
        search = self._precondition(residual) * self._attached
        search = self._without(search, torch.cat([self._known, state.vectors], 1))
        # rᵀL⁻¹r is how far the eigenvalue has yet to fall, if the next one is well apart.
        error = (residual * search).sum(2).abs() / (state.values + 10 * _ZERO)
        following = self._ritz(
            torch.cat([state.vectors, search, state.move], 1),
            torch.cat([state.products, self._apply(search), state.move_products], 1),
            state.vectors.shape[1],
        )
        fall = (state.values - following.values).abs() / (state.values + 10 * _ZERO)
        return following._replace(error=torch.maximum(error, fall)[:, :wanted].amax(1))

    def _ritz(self, basis: Tensor, products: Tensor | None, count: int) -> State:
        """The best `count` vectors in the span of `basis`, whose rows may be dependent or 0."""
        products = self._apply(basis) if products is None else products
        weighted = basis * self.mass
        # What rounding lets back in of the known vectors is priced out.
        stray = precise(weighted @ self._known.mT)
        gram = precise(weighted @ basis.mT)
        energy = precise(products @ basis.mT) + _MISSING * stray @ stray.mT
        sizes = gram.diagonal(dim1=1, dim2=2)
        scale = torch.where(sizes > 1e-25, sizes.rsqrt(), 0)[..., None]
        spread, axes = torch.linalg.eigh(gram * scale * scale.mT)
        sound = spread > 300 * torch.finfo(basis.dtype).eps
        whiten = scale * axes * torch.where(sound, spread.rsqrt(), 0)[:, None]
        reduced = whiten.mT @ (energy + energy.mT) / 2 @ whiten + torch.diag_embed(
            _MISSING * ~sound
        )
        values, rotation = torch.linalg.eigh(reduced)
        mix = (whiten @ rotation[..., :count]).mT.to(basis)
        move, move_products = (
            mix[..., count:] @ basis[:, count:],
            mix[..., count:] @ products[:, count:],
        )
        return State(
            values[:, :count].to(basis),
            move.baddbmm(mix[..., :count], basis[:, :count]),
            move_products.baddbmm(mix[..., :count], products[:, :count]),
            move,
            move_products,
            basis.new_ones(len(basis)),
        )

    def differentiable(self, values: Tensor, vectors: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """The same pairs, with the gradients of first-order perturbation theory."""
        mass, basis = self.mass.detach(), torch.cat([self._known.detach(), vectors], 1)
        levels = torch.cat([values.new_zeros(self._known.shape[:2]), values], 1)
        shift = values[..., None]
        residual = self._apply(vectors) - shift * self.mass * vectors
        residual = residual - residual.detach()

        def outside(signal: Tensor) -> Tensor:
            """(L − λD)⁻¹ off the vectors that were found, where it is positive."""

            def dual(right: Tensor) -> Tensor:
                return right.baddbmm(right @ basis.mT, basis * mass, alpha=-1)

            return system.solve(
                lambda x: dual(self._apply(x) - shift * mass * x),
                dual(signal),
                lambda r: self._without(self._precondition(r), basis),
                tol=tol,
            )

        gaps = shift - levels[:, None]
        # Between tied eigenvalues the vectors are not unique, and get no gradient.
        inside = (
            (residual @ basis.mT) * gaps / (gaps.square() + (1e-4 * shift + _ZERO) ** 2) @ basis
        )
        stretch = ((self.mass - mass) * vectors.square()).sum(2, keepdim=True) / 2
        moved = vectors + inside - stretch * vectors - system.implicitly(residual, outside)
        return values + (residual * vectors).sum(2), moved
