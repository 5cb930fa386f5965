"""Each solver's loop by itself, as a function of the number of steps, for counting and timing."""

from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor

import gpuseg
from gpuseg.graph import system
from gpuseg.methods.pfe.operators import shrink
from gpuseg.ops import defaults, kmeans
from gpuseg.ops.assignment import nearest
from gpuseg.ops.cg import conjugate_gradients

# So small that it is never met, while the stop test still runs.
_NEVER = 1e-30


def solvers(image: Tensor) -> dict[str, Callable[[int], object]]:
    """For a batch `(1, 3, H, W)`."""
    graph = gpuseg.graph.color_graph(image)
    leak = image[:, :1] * 1e-3
    points, bound = image.flatten(2), image.new_full((1,), 0.01)

    def cg(steps: int, precondition: Callable = (1 / (graph.degree + leak)).mul) -> object:
        apply = lambda x: graph.laplacian(x, leak)  # noqa: E731
        return conjugate_gradients(
            apply, image, precondition=precondition, tol=_NEVER, max_iter=steps
        )

    def shrinkage(steps: int) -> None:
        dual = pull = None
        for step in range(steps):
            dual, pull = shrink(graph, (image, opposite)[step % 2], dual, bound, pull)

    def lloyd(steps: int) -> object:
        nearest(points, points[..., :1].mT)  # The kernels' check must not meet the patch.
        with mock.patch.object(defaults, "KMEANS_MAX_STEPS", steps):
            return kmeans.lloyd(points, points[:, None, :, :5].mT, tol=_NEVER)

    opposite, cycle = -image, system.preconditioner(graph, leak)
    return {
        "AITV": lambda steps: gpuseg.smooth(image, tol=_NEVER, max_iter=steps),
        "SegSALSA": lambda steps: gpuseg.segsalsa(image, tol=_NEVER, max_iter=steps),
        "CG on a pixel graph": cg,
        "the same with multigrid": lambda steps: cg(steps, cycle),
        "PFE's edge shrinkage": shrinkage,
        "k-means": lloyd,
    }


def picture(side: int) -> Tensor:
    """Noise, on which no solver comes to rest early."""
    return torch.rand(1, 3, side, side, generator=torch.Generator().manual_seed(0))
