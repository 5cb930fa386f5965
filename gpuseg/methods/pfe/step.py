"""The definition of PFE: min Σ ‖w (yᵢ − yⱼ)‖₁^p with YᵀDY = I, by nested Bregman iterations.

Y is kept at √(Σ d) times the paper's size, so that its values are near 1. λ and r are given in the
paper's units and scaled to match.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Generator
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.graph.pixel import PixelGraph, tiny_graph
from gpuseg.ops import matrices, nodata, prox
from gpuseg.ops.cg import Operator, dot
from gpuseg.runtime import backend
from gpuseg_kernels.pfe import PFE

# Warm-started, so a few are as good as a factorisation.
_CG_STEPS = 2
# Enough for a condition number of 1e6. One kernel takes them all for a matrix up to this side.
_NEWTON_STEPS, _FEW_DIMS = 22, 22
# α and ε of equation 13.
_ALPHA, _EPSILON = 50.0, 1e-2


class Outer(NamedTuple):
    """Y, and the point D^(−½)(P − B) that it is drawn to. `bregman` is D^(−½) B."""

    embedding: Tensor
    target: Tensor
    bregman: Tensor
    error: Tensor


class Equations(NamedTuple):
    """M, MᵀM, the shrinkage's bound, the leak r D / λ, and roughly (MᵀM + leak)⁻¹."""

    edges: Graph
    squared: Graph
    bound: Tensor
    leak: Tensor
    inverse: Operator


@dataclass(frozen=True)
class Problem:
    """A graph with weights of at most 1, and λ and the r of each stage, as numbers or `(B,)`."""

    graph: Graph
    penalty: Tensor | float
    stiffness: Tensor | float
    relaxed: Tensor | float

    @lazy
    def degree(self) -> Tensor:
        """With a floor, so that an isolated node still has an equation."""
        return self.graph.degree + 1e-6

    @lazy
    def root_volume(self) -> Tensor:
        return self.degree.flatten(1).sum(1).sqrt()

    def start(self, guess: Tensor) -> Outer:
        first = self.orthonormal(guess)
        return Outer(first, first, torch.zeros_like(first), first.new_ones(len(first)))

    def inverse(self, graph: Graph, leak: Tensor) -> Operator:
        """Roughly (L + leak)⁻¹, for the residuals of equation 14."""
        matrix = system.ScreenedPoisson(graph, leak)
        return lambda right: matrix.steps(right, None, 0, _CG_STEPS)

    def equations(self, edges: Graph, stiffness: Tensor | float) -> "Equations":
        """Those of `split_bregman`, with M made of the weights of `edges`."""
        bound = self.root_volume / self.penalty
        ratio = stiffness / self.penalty * torch.ones_like(bound)
        leak = per_sample_view(ratio, self.degree) * self.degree
        squared = edges.reweighted(edges.weights.square())
        return Equations(edges, squared, bound, leak, self.inverse(squared, leak))

    @lazy
    def first_equations(self) -> "Equations":
        return self.equations(self.graph, self.stiffness)

    @lazy
    def mass(self) -> Tensor:
        """Each node's share of the volume, `(B, 1, N)`."""
        return (self.degree / per_sample_view(self.root_volume**2, self.degree)).flatten(2)

    def orthonormal(self, signal: Tensor) -> Tensor:
        """Equation 10, after the constant is taken out. Directions that are missing stay 0."""
        mass, flat = self.mass, signal.flatten(2)
        flat = flat - (mass * flat).sum(2, keepdim=True)
        return (_inverse_root((mass * flat) @ flat.mT) @ flat).view(signal.shape)

    def at_once(self, signal: Tensor) -> int:
        """How many channels to take differences of together: one for a cache, or many for a GPU."""
        return (
            max(1, (1 << 26) // max(self.graph.weights.numel(), 1))
            if execution.is_queued(signal)
            else 1
        )

    def residual_costs(self, embedding: Tensor) -> Tensor:
        """η² of equation 11, for each channel."""
        weights = self.graph.weights[:, None]
        lengths = [
            (weights * self.graph.differences(channels)).abs().flatten(2).sum(2)
            for channels in embedding.split(self.at_once(embedding), 1)
        ]
        return torch.cat(lengths, 1) / prox.safe_sqrt(
            dot(embedding, self.degree * embedding)
        ).flatten(1)

    def weighted(self, embedding: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel scaled to 0–1, and its weight 1 / η."""
        flat = embedding.flatten(2)
        known = nodata.only_valid(flat, self.graph.valid)
        low, high = known.amin(2, keepdim=True), known.amax(2, keepdim=True)
        unit = ((flat - low) / (high - low).clamp(min=1e-3)).view(embedding.shape)
        return nodata.zeroed(unit, self.graph.valid), (
            self.residual_costs(embedding) + 1e-3
        ).rsqrt()


def _inverse_root(matrix: Tensor) -> Tensor:
    """By Newton–Schulz steps, which unlike an SVD have finite gradients at tied values."""
    if matrix.shape[1] <= _FEW_DIMS and (kernels := backend.kernels(PFE, matrix)):
        found = matrix.new_empty(matrix.shape)
        root, factor, next_root, next_inverse = matrix.new_empty(4, *matrix.shape)
        kernels.inverse_root(
            matrix.contiguous(), _NEWTON_STEPS, root, factor, next_root, next_inverse, found
        )
        return found
    identity = matrices.identity(matrix.shape[-1], matrix)
    trace = (matrix * identity).sum((1, 2), keepdim=True) + 1e-8
    root, inverse = matrix / trace + 1e-6 * identity, identity
    for _ in range(_NEWTON_STEPS):
        factor = 1.5 * identity - 0.5 * inverse @ root
        root, inverse = root @ factor, factor @ inverse
    return inverse / trace.sqrt()


def split_bregman(equations: Equations, state: Outer, steps: int) -> Tensor:
    """Appendix A: min ‖MY‖₁ + r/2 ‖D^½ (Y − target)‖²."""
    y, (edges, squared, bound, leak, inverse) = state.embedding, equations
    # `pull` is Mᵀ(C − E − MY), which with the leak's part is the residual of equation 14.
    dual, pull = None, -squared.laplacian(y)
    for index in range(steps):
        if index:
            dual, pull = shrink(edges, y, dual, bound, pull)
        y = y + inverse(pull.addcmul(leak, state.target - y))
    return y


def shrink(
    edges: Graph, y: Tensor, dual: Tensor | None, bound: Tensor, spent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Steps a.2 and a.3. C = MY + old E − new E need not be stored. Returns E and the pull.

    A kernel writes over `dual`, and over a `spent` pull: new memory would double its time.
    """
    if dual is None:
        dual = y.new_zeros(*y.shape[:2], *edges.weights.shape[1:])
    if isinstance(edges, PixelGraph) and (kernels := backend.kernels(PFE, y, edges.weights, bound)):
        flow = y.new_empty(y.shape)
        pull = y.new_empty(y.shape) if spent is None else spent.contiguous()
        kernels.shrink(
            edges.weights.flatten(2), edges.shifts, y.contiguous().flatten(2), bound,
            dual.flatten(3), flow.flatten(2), pull.flatten(2),
        )  # fmt: skip
        return dual, pull
    weights, bound = edges.weights[:, None], per_sample_view(bound, dual)
    clipped = prox.clipped(dual.addcmul(weights, edges.differences(y)), bound)
    return clipped, edges.collect(weights * (dual - 2 * clipped), -1)


def first_stage(state: Outer, problem: Problem, steps: int) -> Outer:
    """One outer iteration of stage I: steps (a) to (c) after equation 9."""
    y = split_bregman(problem.first_equations, state, steps)
    nearest = problem.orthonormal(y + state.bregman)
    bregman = state.bregman + y - nearest
    return Outer(y, nearest - bregman, bregman, state.error)


def second_stage(state: Outer, problem: Problem, p: float, steps: int) -> Outer:
    """One iteration of stage II, which keeps the target and reweights the edges (equation 13)."""
    edges = graph = problem.graph
    if p < 1:
        unit, weights = problem.weighted(state.embedding)
        jumps = torch.zeros_like(graph.weights)
        scaled = (unit.flatten(2) * weights[..., None]).view(unit.shape)
        for channels in scaled.split(problem.at_once(unit), 1):
            jumps = jumps + graph.differences(channels).abs().sum(1)
        edges = graph.reweighted(
            graph.weights * (_ALPHA * graph.weights * jumps).clamp(min=_EPSILON) ** (p - 1)
        )
    y = split_bregman(problem.equations(edges, problem.relaxed), state, steps)
    # Only the shapes of the channels are used, so only their change counts.
    shapes = (problem.orthonormal(signal.detach()) for signal in (state.embedding, y))
    before, after = (nodata.zeroed(shape, graph.valid) for shape in shapes)
    error = (prox.energy(after - before) / prox.energy(after).clamp(min=1e-6)).sqrt()
    return state._replace(embedding=y, error=error)


@backend.probe(PFE)
def _probe(draws: Generator) -> tuple[Tensor, ...]:
    graph, y, bound = tiny_graph(draws), draws.normal(2, 2, 5, 7), 0.5 + draws.uniform(2)
    root = _inverse_root(y.flatten(2) @ y.flatten(2).mT)
    return root, *shrink(graph, y, shrink(graph, -y / 2, None, bound)[0], bound)
