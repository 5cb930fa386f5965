"""The definition of PFE: min Σ ‖w (yᵢ − yⱼ)‖₁^p with YᵀDY = I, by nested Bregman iterations.

Y is held at √(Σ d) times the paper's size, so that its values are near 1. λ and r are given in the
paper's units and scaled to match.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import execution
from gpuseg.core.lazy import lazy
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph import system
from gpuseg.graph.base import Graph
from gpuseg.methods.pfe import defaults
from gpuseg.methods.pfe.operators import inverse_root, shrink
from gpuseg.ops import nodata, prox
from gpuseg.ops.cg import Operator, dot

# How many differences along edges a GPU holds at once.
_BLOCK_VALUES = 1 << 26


class State(NamedTuple):
    """The variables of the outer iteration.

    Attributes:
        embedding: Y.
        target: D^(−½)(P − B), the point that Y is drawn to.
        bregman: D^(−½) B.
        error: The relative change of Y in the last iteration of stage II.
    """

    embedding: Tensor
    target: Tensor
    bregman: Tensor
    error: Tensor


class Equations(NamedTuple):
    """What the inner iteration needs.

    Attributes:
        edges: M, as a graph.
        squared: The graph whose Laplacian is MᵀM.
        bound: The threshold of the shrinkage.
        leak: r D / λ.
        inverse: Roughly (MᵀM + leak)⁻¹.
    """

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
    first_stiffness: Tensor | float
    second_stiffness: Tensor | float

    @lazy
    def degree(self) -> Tensor:
        """With a floor, so that an isolated node still has an equation."""
        return self.graph.degree + 1e-6

    @lazy
    def root_volume(self) -> Tensor:
        """√(Σ d), `(B,)`."""
        return self.degree.flatten(1).sum(1).sqrt()

    @lazy
    def mass(self) -> Tensor:
        """Each node's share of the volume, `(B, 1, N)`."""
        return (self.degree / per_sample_view(self.root_volume**2, self.degree)).flatten(2)

    @lazy
    def first_equations(self) -> Equations:
        """Those of stage I, which are the same in each iteration."""
        return self.equations(self.graph, self.first_stiffness)

    def start(self, guess: Tensor) -> State:
        """The state before the first iteration."""
        embedding = self.orthonormal(guess)
        bregman = torch.zeros_like(embedding)
        return State(embedding, embedding, bregman, error=embedding.new_ones(len(embedding)))

    def inverse(self, graph: Graph, leak: Tensor) -> Operator:
        """Roughly (L + leak)⁻¹, for the residuals of equation 14."""
        matrix = system.ScreenedPoisson(graph, leak)
        return lambda right: matrix.steps(right, start=None, tol=0, max_iter=defaults.CG_STEPS)

    def equations(self, edges: Graph, stiffness: Tensor | float) -> Equations:
        """Those of `split_bregman`, where M has the weights of `edges`."""
        bound = self.root_volume / self.penalty
        ratio = stiffness / self.penalty * torch.ones_like(bound)
        leak = per_sample_view(ratio, self.degree) * self.degree
        squared = edges.reweighted(edges.weights.square())
        return Equations(edges, squared, bound, leak, self.inverse(squared, leak))

    def orthonormal(self, signal: Tensor) -> Tensor:
        """Equation 10, after the constant is taken out. Directions that are missing stay 0."""
        mass = self.mass
        flat = signal.flatten(2)
        centered = flat - (mass * flat).sum(2, keepdim=True)
        covariance = (mass * centered) @ centered.mT
        return (inverse_root(covariance) @ centered).view(signal.shape)

    def channel_blocks(self, signal: Tensor) -> tuple[Tensor, ...]:
        """The channels in groups to take differences of: one for a cache, or many for a GPU."""
        if not execution.is_queued(signal):
            return signal.split(1, 1)
        edge_count = max(self.graph.weights.numel(), 1)
        return signal.split(max(1, _BLOCK_VALUES // edge_count), 1)

    def residual_costs(self, embedding: Tensor) -> Tensor:
        """η² of equation 11, for each channel."""
        weights = self.graph.weights[:, None]
        block_costs = [
            (weights * self.graph.differences(block)).abs().flatten(2).sum(2)
            for block in self.channel_blocks(embedding)
        ]
        costs = torch.cat(block_costs, 1)
        norms = prox.safe_sqrt(dot(embedding, self.degree * embedding))
        return costs / norms.flatten(1)

    def channels_and_weights(self, embedding: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel scaled to 0–1, and its weight 1 / η."""
        flat = embedding.flatten(2)
        valid_values = nodata.only_valid(flat, self.graph.valid)
        low = valid_values.amin(2, keepdim=True)
        high = valid_values.amax(2, keepdim=True)
        scaled = (flat - low) / (high - low).clamp(min=1e-3)
        channels = nodata.zeroed(scaled.view(embedding.shape), self.graph.valid)
        weights = (self.residual_costs(embedding) + 1e-3).rsqrt()
        return channels, weights


def first_stage(state: State, problem: Problem, steps: int) -> State:
    """One outer iteration of stage I: steps (a) to (c) after equation 9."""
    embedding = split_bregman(problem.first_equations, state, steps)
    projection = problem.orthonormal(embedding + state.bregman)
    bregman = state.bregman + embedding - projection
    return State(embedding, projection - bregman, bregman, state.error)


def second_stage(state: State, problem: Problem, p: float, steps: int) -> State:
    """One iteration of stage II, which holds the target fixed and reweights the edges."""
    edges = problem.graph
    if p < 1:
        edges = _reweighted_edges(problem, state.embedding, p)
    embedding = split_bregman(problem.equations(edges, problem.second_stiffness), state, steps)
    error = _relative_change(problem, state.embedding, embedding)
    return state._replace(embedding=embedding, error=error)


def split_bregman(equations: Equations, state: State, steps: int) -> Tensor:
    """Appendix A: min ‖MY‖₁ + r/2 ‖D^½ (Y − target)‖²."""
    embedding = state.embedding
    dual = None
    # Mᵀ(C − E − MY), which with the leak's part is the residual of equation 14. C and E start at 0.
    edge_residual = -equations.squared.laplacian(embedding)
    for index in range(steps):
        if index > 0:
            dual, edge_residual = shrink(
                equations.edges, embedding, dual, equations.bound, edge_residual
            )
        residual = edge_residual.addcmul(equations.leak, state.target - embedding)
        embedding = embedding + equations.inverse(residual)
    return embedding


def scale_channels(signal: Tensor, factors: Tensor) -> Tensor:
    """Each channel times its one of `factors` `(B, C)`."""
    return (signal.flatten(2) * factors[..., None]).view(signal.shape)


def _reweighted_edges(problem: Problem, embedding: Tensor, p: float) -> Graph:
    """Equation 13: the weights with which the L1 norm stands in for the L1,p norm."""
    graph = problem.graph
    channels, weights = problem.channels_and_weights(embedding)
    jumps = torch.zeros_like(graph.weights)
    for block in problem.channel_blocks(scale_channels(channels, weights)):
        jumps = jumps + graph.differences(block).abs().sum(1)
    costs = defaults.REWEIGHTING_ALPHA * graph.weights * jumps
    factors = costs.clamp(min=defaults.REWEIGHTING_EPSILON) ** (p - 1)
    return graph.reweighted(graph.weights * factors)


def _relative_change(problem: Problem, old: Tensor, new: Tensor) -> Tensor:
    """Measured between orthonormal forms, since only the shapes of the channels are used."""
    before = nodata.zeroed(problem.orthonormal(old.detach()), problem.graph.valid)
    after = nodata.zeroed(problem.orthonormal(new.detach()), problem.graph.valid)
    return (prox.energy(after - before) / prox.energy(after).clamp(min=1e-6)).sqrt()
