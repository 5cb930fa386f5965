"""The steps of LOBPCG (Knyazev, 2001) for L x = λ D x, and the gradients of its solutions.

Signals are flat here: `(B, M, N)` for M vectors on N nodes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core.random import Generator
from gpuseg.graph import defaults, system
from gpuseg.graph.base import Graph
from gpuseg.graph.cg import cg_solution
from gpuseg.graph.pixel import PixelGraph
from gpuseg.ops.matrices import precise

# Eigenvalues below this are 0 in float32.
_ZERO = 1e-7
# No eigenvalue of a graph's L and D is larger.
_LARGEST = 2
# Past every true eigenvalue. It marks a direction that does not exist.
_MISSING = 4.0
# A node with less than this share of the mean degree counts as isolated.
_ISOLATED = 1e-10
# A Gram matrix's eigenvalue below this many machine epsilons is rounding error.
_RANK_EPSILONS = 300


class State(NamedTuple):
    """X and the last move P, each beside its product with L."""

    values: Tensor
    vectors: Tensor
    products: Tensor
    move: Tensor
    move_products: Tensor
    error: Tensor


class Pencil:
    """L and D, both divided by Σ d so that no scale of weights underflows.

    The search leaves out the constant vector, or the indicators of `parts` if they are given.

    Attributes:
        mass: The diagonal of D so divided, `(B, 1, N)`.
    """

    def __init__(self, graph: Graph, parts: Tensor | None) -> None:
        self._graph = graph
        degree = graph.degree.flatten(2)
        self._volume = degree.sum(2, keepdim=True).clamp(min=torch.finfo(degree.dtype).tiny)
        self.mass = degree / self._volume
        self._attached = self.mass > _ISOLATED / degree.shape[2]
        indicators = self._attached
        if parts is not None:
            indicators = indicators * parts.flatten(2)
        norms = (indicators * self.mass).sum(2, keepdim=True).clamp(min=1e-30).sqrt()
        self._null_space = indicators / norms
        self._preconditioner = system.preconditioner(graph, _ZERO * graph.degree)

    def start(self, count: int, generator: Generator) -> State:
        """`count` vectors from noise, smoothed by the preconditioner."""
        noise = generator.normal(1, count, math.prod(self._graph.shape)) * self._attached
        vectors = self._deflate(noise, self._null_space)
        smoothed = self._precondition(self.mass * vectors)
        smoothed = self._deflate(smoothed, self._null_space) * self._attached
        basis = torch.cat([smoothed, vectors], 1)
        return self._rayleigh_ritz(basis, self._apply(basis), count)

    def step(self, state: State, wanted: int) -> State:
        """One iteration. Only the first `wanted` vectors count towards its error."""
        scaled_mass = state.values[..., None] * self.mass
        residual = state.products.addcmul(scaled_mass, state.vectors, value=-1)
        search = self._precondition(residual) * self._attached
        search = self._deflate(search, torch.cat([self._null_space, state.vectors], 1))
        following = self._rayleigh_ritz(
            torch.cat([state.vectors, search, state.move], 1),
            torch.cat([state.products, self._apply(search), state.move_products], 1),
            state.vectors.shape[1],
        )

        sizes = state.values + 10 * _ZERO
        # rᵀL⁻¹r is how far the eigenvalue has yet to fall, if the next one is well apart.
        remaining_fall = (residual * search).sum(2).abs() / sizes
        last_fall = (state.values - following.values).abs() / sizes
        error = torch.maximum(remaining_fall, last_fall)[:, :wanted].amax(1)
        return following._replace(error=error)

    def leading_pairs(self, state: State, count: int) -> tuple[Tensor, Tensor]:
        """The first `count` values and vectors. Σ d x³ ≥ 0 fixes each vector's sign."""
        values = state.values[:, :count]
        exists = values < _MISSING - 1
        vectors = state.vectors[:, :count] * exists[..., None]
        skewness = (self.mass * vectors**3).sum(2, keepdim=True)
        return values.clamp(0, _LARGEST), vectors * torch.where(skewness < 0, -1, 1)

    def differentiable(self, values: Tensor, vectors: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """The same pairs, with the gradients of first-order perturbation theory."""
        mass = self.mass.detach()
        basis = torch.cat([self._null_space.detach(), vectors], 1)
        basis_values = torch.cat([values.new_zeros(self._null_space.shape[:2]), values], 1)
        shift = values[..., None]
        # This is 0, with the gradient of (L − λD) x.
        residual = self._apply(vectors) - shift * self.mass * vectors
        residual = residual - residual.detach()

        def project(right: Tensor) -> Tensor:
            return right.baddbmm(right @ basis.mT, basis * mass, alpha=-1)

        def shifted_inverse(right: Tensor) -> Tensor:
            """(L − λD)⁻¹ outside the span of `basis`, where it is positive."""
            return system.solve(
                lambda signal: project(self._apply(signal) - shift * mass * signal),
                project(right),
                lambda signal: self._deflate(self._precondition(signal), basis),
                tol=tol,
            )

        # Between equal eigenvalues the vectors are not unique, and get no gradient.
        spacing = shift - basis_values[:, None]
        damped_squares = spacing.square() + (defaults.DEGENERACY_TOL * shift + _ZERO) ** 2
        within_span = ((residual @ basis.mT) * spacing / damped_squares) @ basis
        # A change of D also changes the vectors' norms.
        stretch = ((self.mass - mass) * vectors.square()).sum(2, keepdim=True) / 2
        moved = vectors + within_span - stretch * vectors
        moved = moved - system.implicitly(residual, shifted_inverse)
        return values + (residual * vectors).sum(2), moved

    def _apply(self, signal: Tensor) -> Tensor:
        """L x."""
        product = self._graph.laplacian(signal.unflatten(2, self._graph.shape))
        return product.flatten(2) / self._volume

    def _precondition(self, residual: Tensor) -> Tensor:
        """Roughly L⁻¹ r."""

        def once(signal: Tensor) -> Tensor:
            unscaled = (signal * self._volume).unflatten(2, self._graph.shape)
            return self._preconditioner(unscaled).flatten(2)

        def regularized(signal: Tensor) -> Tensor:
            return self._apply(signal).addcmul(self.mass, signal, value=_ZERO)

        if isinstance(self._graph, PixelGraph):
            return once(residual)
        # Jacobi alone would need hundreds of the costly outer steps.
        steps = defaults.PRECONDITIONER_CG_STEPS
        return cg_solution(regularized, once, residual, start=None, tol=0, max_iter=steps)

    def _deflate(self, signal: Tensor, basis: Tensor) -> Tensor:
        """`signal` less its part along the D-orthonormal `basis`."""
        return signal.baddbmm(signal @ (basis * self.mass).mT, basis, alpha=-1)

    def _rayleigh_ritz(self, basis: Tensor, products: Tensor, count: int) -> State:
        """The best `count` vectors in the span of `basis`, whose rows may be dependent or 0."""
        weighted = basis * self.mass
        gram = precise(weighted @ basis.mT)
        # Rounding lets some of the null space back in. A penalty keeps it out of the result.
        overlap = precise(weighted @ self._null_space.mT)
        energy = precise(products @ basis.mT) + (_MISSING * overlap) @ overlap.mT
        values, eigenvectors = _dense_eigenpairs(energy, gram, count, torch.finfo(basis.dtype).eps)

        mix = eigenvectors.mT.to(basis)
        # The first `count` rows of the basis are the old vectors, and the others give the move.
        move = mix[..., count:] @ basis[:, count:]
        move_products = mix[..., count:] @ products[:, count:]
        return State(
            values=values.to(basis),
            vectors=move.baddbmm(mix[..., :count], basis[:, :count]),
            products=move_products.baddbmm(mix[..., :count], products[:, :count]),
            move=move,
            move_products=move_products,
            error=basis.new_ones(len(basis)),
        )


def _dense_eigenpairs(
    energy: Tensor, gram: Tensor, count: int, epsilon: float
) -> tuple[Tensor, Tensor]:
    """The `count` smallest solutions of `energy` v = λ `gram` v, with the vectors as columns.

    `gram` may be singular. The directions that it lacks get the value `_MISSING`.
    """
    sizes = gram.diagonal(dim1=1, dim2=2)
    scale = torch.where(sizes > 1e-25, sizes.rsqrt(), 0)[..., None]
    variances, axes = torch.linalg.eigh(gram * scale * scale.mT)
    is_independent = variances > _RANK_EPSILONS * epsilon
    whitening = scale * axes * torch.where(is_independent, variances.rsqrt(), 0)[:, None]
    whitened = (whitening.mT @ (energy + energy.mT) / 2) @ whitening
    values, rotation = torch.linalg.eigh(whitened + torch.diag_embed(_MISSING * ~is_independent))
    return values[:, :count], whitening @ rotation[..., :count]
