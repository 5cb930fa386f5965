"""Piecewise flat embedding as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph.affinity import gaussian_affinity
from gpuseg.graph.base import Graph
from gpuseg.methods.pfe import defaults
from gpuseg.methods.pfe.step import Problem, State, first_stage
from gpuseg.nn import solve
from gpuseg.nn.layer import Layer, unit_range
from gpuseg.nn.parameters import Positive
from gpuseg.ops.cg import Operator

# Features in 0–1 that span less than this differ by rounding alone.
_ROUNDING = 1e-5


class _TraceableProblem(Problem):
    """Solves its linear systems by an operator that `torch.compile` can trace."""

    def inverse(self, graph: Graph, leak: Tensor) -> Operator:
        return solve.inverse(graph, leak, defaults.LAYER_CG_STEPS)


class PFE(Layer):
    """Features to `dims` channels that are nearly constant within regions, and near unit variance.

    It learns the `sharpness` of its affinities and the paper's two penalties, in forms that do not
    depend on the picture's size: the `threshold` √(Σ d) / λ, and the `stiffness` r / λ.

    Args:
        dims: The number of channels.
        steps: Outer iterations of the paper's first stage.
        radius: How far apart joined pixels may be.
        sharpness: Its initial value. Higher makes weaker edges count as borders.
        checkpoint: Keep few steps for the backward pass, and compute the others again.

    Examples:
        >>> import gpuseg, torch
        >>> gpuseg.nn.PFE(4, 2)(torch.rand(1, 3, 12, 12)).shape
        torch.Size([1, 4, 12, 12])
    """

    def __init__(
        self,
        dims: int = 4,
        steps: int = 3,
        *,
        radius: float = 1.5,
        sharpness: float = 2.0,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        self.dims = checks.integer("dims", dims, most=64)
        self.radius = checks.number("radius", radius, least=1, most=10)
        self.sharpness = Positive(checks.number("sharpness", sharpness))
        self.threshold = Positive(defaults.LAYER_THRESHOLD)
        self.stiffness = Positive(defaults.LAYER_STIFFNESS)

    def extra_repr(self) -> str:
        return f"dims={self.dims}, {super().extra_repr()}"

    def forward(self, features: Tensor) -> Tensor:
        """The embedding `(B, dims, H, W)`."""
        return self._run(self._embedding, "features", features)

    def _embedding(self, features: Tensor) -> Tensor:
        scaled, _, _ = unit_range(features)
        data = _zero_if_constant(scaled)
        graph = gaussian_affinity(data, self.radius, self.sharpness(data), defaults.AFFINITY_FLOOR)

        def build(weights: Tensor, penalty: Tensor, ratio: Tensor) -> Callable[[State, int], State]:
            problem = _TraceableProblem(
                graph.reweighted(weights), penalty, penalty * ratio, second_stiffness=0
            )
            return lambda state, _: first_stage(state, problem, defaults.LAYER_INNER_STEPS)

        # The initial state and the volume do not depend on the penalties.
        unit_problem = Problem(graph, penalty=1, first_stiffness=1, second_stiffness=1)
        penalty = unit_problem.root_volume / self.threshold(data)
        ratio = self.stiffness(data)
        start = unit_problem.start(_sinusoids(data, self.dims))
        return self._unroll(build, start, graph.weights, penalty, ratio).embedding


def _zero_if_constant(data: Tensor) -> Tensor:
    """A constant sample has no embedding, and normalising its rounding errors would blow them up."""
    values = data.detach()
    spans = values.amax((2, 3), keepdim=True) - values.amin((2, 3), keepdim=True)
    is_constant = spans.amax(1, keepdim=True) < _ROUNDING
    return data * ~is_constant


def _sinusoids(data: Tensor, dims: int) -> Tensor:
    """Sines of fixed mixtures of the features: unlike clusters, an initialisation smooth in them."""
    feature_count = data.shape[1]
    channel = torch.arange(dims, dtype=data.dtype, device=data.device)[:, None]
    feature = torch.arange(1, feature_count + 1, dtype=data.dtype, device=data.device)
    directions = torch.cos(defaults.LAYER_MIXTURE_TURN * channel * feature)
    frequencies = channel + 2
    mixtures = directions * frequencies / feature_count**0.5
    phases = channel * defaults.LAYER_PHASE_STEP
    centered = (data - data.mean((2, 3), keepdim=True)).flatten(2)
    return (torch.sin(mixtures @ centered + phases) - phases.sin()).unflatten(2, data.shape[2:])
