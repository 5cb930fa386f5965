"""A V-cycle for L + diag(leak) on a pixel graph: 2×2 aggregation, with one Jacobi sweep each way."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.random import Generator
from gpuseg.graph.pixel import PixelGraph, offsets_within, tiny_graph
from gpuseg.graph.pyramid import pyramid_of
from gpuseg.ops.cg import conjugate_gradients
from gpuseg.ops.matrices import identity
from gpuseg.runtime import backend
from gpuseg_kernels.graph import GRAPH

_DAMPING = 0.8
# Aggregation makes the coarse graph too stiff, so its correction is too small.
_BOOST = 1.5
# Up to this many edges, starting kernels takes longer than running them, and one does a whole solve.
FEW_EDGES = 1 << 18


def reciprocal(diagonal: Tensor) -> Tensor:
    """1 / diagonal, and 0 for a node that has no equation."""
    return diagonal.reciprocal().masked_fill(diagonal <= 1e-30, 0)


def _block_sums(signal: Tensor) -> Tensor:
    if execution.is_queued(signal):
        return functional.avg_pool2d(signal, 2, ceil_mode=True, divisor_override=1)
    # Several times as fast as pooling is on a CPU.
    even = functional.pad(signal, (0, signal.shape[3] % 2, 0, signal.shape[2] % 2))
    rows = even[..., ::2, :] + even[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


class Multigrid:
    """A symmetric, positive approximation of the inverse. It leaves unattached nodes at 0."""

    def __init__(self, graph: PixelGraph, leak: Tensor) -> None:
        self._pyramid = pyramid = pyramid_of(graph)
        self._leaks = [leak.detach()]
        for _ in pyramid.levels[1:]:
            self._leaks.append(_block_sums(self._leaks[-1]))
        self._leak = torch.cat([x.flatten(1) for x in self._leaks], 1)
        inverses, count = reciprocal(pyramid.degrees + self._leak), pyramid.counts[-1]
        self._relax = _DAMPING * inverses

        roots, units = inverses[:, None, -count:].sqrt(), identity(count, leak)
        scale, matrix = roots * roots.mT, pyramid.dense.addcmul(units, self._leak[:, None, -count:])
        # The ridge keeps a singular matrix invertible in float32.
        inverse = torch.linalg.inv_ex((matrix * scale).add_(units, alpha=2e-6)).inverse
        self._inverse = (inverse * scale).contiguous()

    def __call__(self, right: Tensor, *, large: int | None = None) -> Tensor:
        """On a GPU the first `large` levels get launches of their own, and the rest share one."""
        if not (kernels := backend.kernels(GRAPH, right)):
            return self._cycle(right, 0)
        shape, count = (*right.shape[:2], self._leak.shape[1]), self._pyramid.counts[0]
        (wanted, guess), result = right.new_empty(2, *shape), right.new_empty(shape)
        wanted[..., :count] = right.flatten(2)
        torch.mul(self._relax[:, None, :count], right.flatten(2), out=guess[..., :count])
        if large is None:
            large = sum(4 * x.weights[0].numel() > FEW_EDGES for x in self._pyramid.levels[:-1])
        kernels.cycle(*self._packed, self._pyramid.counts[: large + 1], wanted, guess, result)
        return result[..., :count].unflatten(2, right.shape[2:])

    def _cycle(self, right: Tensor, depth: int) -> Tensor:
        if depth == len(self._leaks) - 1:
            return (right.flatten(2) @ self._inverse).view(right.shape)
        graph, leak = self._pyramid.levels[depth], self._leaks[depth]
        relax = self._relax.split(self._pyramid.counts, 1)[depth].reshape(leak.shape)
        guess = relax * right
        coarse = self._cycle(_block_sums(right - graph.laplacian(guess, leak)), depth + 1)
        spread = coarse.repeat_interleave(2, 2).repeat_interleave(2, 3)
        guess = guess.add(spread[..., : graph.shape[0], : graph.shape[1]], alpha=_BOOST)
        return guess.addcmul(relax, right - graph.laplacian(guess, leak)) * (relax > 0)

    @property
    def _packed(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, float]:
        return *self._pyramid.packed, self._leak, self._relax, self._inverse, _BOOST

    def solve(
        self, leak: Tensor, right: Tensor, start: Tensor | None, tol: float, max_iter: int
    ) -> Tensor:
        """(L + `leak`)⁻¹ right by CG with this cycle, which may have been made for a like leak."""
        graph = self._pyramid.levels[0]
        # The kernel stops each channel by itself, where the loop waits for all.
        is_small = graph.weights.shape[1:].numel() <= FEW_EDGES and (right.shape[1] == 1 or not tol)
        if not (is_small and (kernels := backend.kernels(GRAPH, right, leak, start))):
            return conjugate_gradients(
                lambda x: graph.laplacian(x, leak), right, precondition=self, start=start, tol=tol,
                max_iter=max_iter,
            ).state.solution  # fmt: skip
        given, solution = right.flatten(2).contiguous(), right.new_empty(right.shape)
        residual, product, smoothed = right.new_empty(3, *right.shape[:2], self._leak.shape[1])
        kernels.solve(
            *self._packed, leak.flatten(1).contiguous(), given,
            given if start is None else start.flatten(2).contiguous(), start is not None,
            float(tol), max_iter, residual, product, smoothed,
            torch.empty_like(given), solution.flatten(2),
        )  # fmt: skip
        return solution


@backend.probe(GRAPH)
def _probe(draws: Generator) -> list[Tensor]:
    shape = 11, 13
    graph = PixelGraph(draws.uniform(2, 4, *shape), offsets_within(1.5))
    leak, right = 0.1 + draws.uniform(2, 1, *shape), draws.normal(2, 1, *shape)
    cycle = Multigrid(graph, leak)
    product = tiny_graph(draws).laplacian(draws.normal(2, 2, 5, 7), draws.uniform(2, 1, 5, 7))
    return [
        product,
        cycle(right),
        cycle(right, large=1),
        cycle.solve(leak, right, right / 2, 1e-9, 2),
    ]
