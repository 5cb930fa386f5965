"""Piecewise flat embedding as a layer."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.graph.affinity import likeness
from gpuseg.graph.base import Graph
from gpuseg.methods.pfe.step import Outer, Problem, first_stage
from gpuseg.nn.layer import Layer, Positive, unit_range
from gpuseg.nn.solve import solve
from gpuseg.ops.cg import Operator

_INNER_STEPS, _CG_STEPS = 3, 6


class _Problem(Problem):
    def inverse(self, graph: Graph, leak: Tensor) -> Operator:
        return lambda right: solve(graph, leak, right, _CG_STEPS)


class PFE(Layer):
    """Features to `dims` channels that are nearly constant within regions, and near unit variance.

    It learns the `sharpness` of its affinities and the paper's two penalties, in forms that do not
    depend on the picture's size: the `threshold` √(Σ d) / λ, and the `stiffness` r / λ.

    Args:
        dims: The number of channels.
        steps: Outer iterations of the paper's first stage.
        radius: How far apart joined pixels may be.
        sharpness: The start. Higher makes weaker edges count as borders.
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
        self.threshold = Positive(0.02)
        self.stiffness = Positive(0.005)

    def extra_repr(self) -> str:
        return f"dims={self.dims}, {super().extra_repr()}"

    def forward(self, features: Tensor) -> Tensor:
        """The embedding `(B, dims, H, W)`."""
        return self._run(self._embedding, "features", features)

    def _embedding(self, features: Tensor) -> Tensor:
        data = unit_range(features)[0]
        # A blank sample has no embedding, and normalising its rounding errors would blow them up.
        is_blank = (
            data.detach().amax((2, 3), keepdim=True) - data.detach().amin((2, 3), keepdim=True)
        ).amax(1, keepdim=True) < 1e-5
        data = data * ~is_blank
        graph = likeness(data, self.radius, self.sharpness(data), 1e-4)

        def build(weights: Tensor, penalty: Tensor, ratio: Tensor) -> Callable[[Outer, int], Outer]:
            problem = _Problem(graph.reweighted(weights), penalty, penalty * ratio, 0)
            return lambda state, _: first_stage(state, problem, _INNER_STEPS)

        # The start and the volume do not depend on the penalties.
        bare = Problem(graph, 1, 1, 1)
        tensors = graph.weights, bare.root_volume / self.threshold(data), self.stiffness(data)
        return self._unroll(build, bare.start(_waves(data, self.dims)), *tensors).embedding


def _waves(data: Tensor, dims: int) -> Tensor:
    """A start that is smooth in the features, as clusters are not: sines of fixed mixtures of them."""
    rows, columns = (
        torch.arange(1, count + 1, dtype=data.dtype, device=data.device)
        for count in (dims, data.shape[1])
    )
    mix = (
        torch.cos(2.4 * (rows[:, None] - 1) * columns) * (rows[:, None] + 1) / data.shape[1] ** 0.5
    )
    centred = (data - data.mean((2, 3), keepdim=True)).flatten(2)
    phases = (rows[:, None] - 1) * 1.1
    return (torch.sin(mix @ centred + phases) - phases.sin()).unflatten(2, data.shape[2:])
