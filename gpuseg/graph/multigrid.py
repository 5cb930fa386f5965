"""A V-cycle for L + diag(leak) on a pixel graph: 2×2 aggregation, with one Jacobi sweep each way."""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import execution
from gpuseg.core.lazy import lazy
from gpuseg.core.random import Generator
from gpuseg.graph import defaults
from gpuseg.graph.cg import cg_solution
from gpuseg.graph.offsets import offsets_within
from gpuseg.graph.pixel import PixelGraph, tiny_graph
from gpuseg.graph.pyramid import pyramid_of
from gpuseg.ops.matrices import identity
from gpuseg.runtime import backend
from gpuseg_kernels.graph import GRAPH, GraphKernels

# Keeps a singular matrix with a unit diagonal invertible in float32.
_RIDGE = 2e-6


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


def _dense_inverse(laplacian: Tensor, leak: Tensor, inverse_diagonal: Tensor) -> Tensor:
    """(L + diag(leak))⁻¹ for `(B, N, N)` and two of `(B, 1, N)`, inverted with a unit diagonal."""
    roots = inverse_diagonal.sqrt()
    scale = roots * roots.mT
    units = identity(laplacian.shape[-1], leak)
    matrix = laplacian.addcmul(units, leak)
    inverse = torch.linalg.inv_ex((matrix * scale).add_(units, alpha=_RIDGE)).inverse
    return (inverse * scale).contiguous()


class Multigrid:
    """A symmetric, positive approximation of the inverse. It leaves unattached nodes at 0."""

    def __init__(self, graph: PixelGraph, leak: Tensor) -> None:
        self._pyramid = pyramid = pyramid_of(graph)
        self._leaks = [leak.detach()]
        for _ in pyramid.levels[1:]:
            self._leaks.append(_block_sums(self._leaks[-1]))
        # The flat tensors hold all levels end to end, with the coarsest last.
        self._flat_leak = torch.cat([level.flatten(1) for level in self._leaks], 1)
        inverse_diagonal = reciprocal(pyramid.degrees + self._flat_leak)
        self._flat_relaxation = defaults.JACOBI_DAMPING * inverse_diagonal
        coarsest = slice(-pyramid.counts[-1], None)
        self._coarsest_inverse = _dense_inverse(
            pyramid.dense, self._flat_leak[:, None, coarsest], inverse_diagonal[:, None, coarsest]
        )

    def __call__(self, right: Tensor, *, large: int | None = None) -> Tensor:
        """On a GPU the first `large` levels get launches of their own, and the rest share one."""
        if kernels := backend.kernels(GRAPH, right):
            return self._fused_cycle(kernels, right, large)
        return self._cycle(right, 0)

    def solve(
        self, leak: Tensor, right: Tensor, start: Tensor | None, tol: float, max_iter: int
    ) -> Tensor:
        """(L + `leak`)⁻¹ right by CG with this cycle, which may have been built for a similar leak."""
        graph = self._pyramid.levels[0]
        is_small = graph.weights.shape[1:].numel() <= defaults.SINGLE_KERNEL_EDGES
        # The kernel stops each channel by itself, where the loop waits for all.
        stops_alike = right.shape[1] == 1 or not tol
        if is_small and stops_alike and (kernels := backend.kernels(GRAPH, right, leak, start)):
            return self._fused_solve(kernels, leak, right, start, tol, max_iter)
        apply = functools.partial(graph.laplacian, leak=leak)
        return cg_solution(apply, self, right, start, tol, max_iter)

    def _cycle(self, right: Tensor, depth: int) -> Tensor:
        """Smooth, correct from the next coarser level, and smooth again."""
        if depth == len(self._leaks) - 1:
            return (right.flatten(2) @ self._coarsest_inverse).view(right.shape)
        graph = self._pyramid.levels[depth]
        height, width = graph.shape
        leak = self._leaks[depth]
        relaxation = self._flat_relaxation.split(self._pyramid.counts, 1)[depth].reshape(leak.shape)

        guess = relaxation * right
        coarse = self._cycle(_block_sums(right - graph.laplacian(guess, leak)), depth + 1)
        correction = coarse.repeat_interleave(2, 2).repeat_interleave(2, 3)[..., :height, :width]
        guess = guess.add(correction, alpha=defaults.COARSE_OVERCORRECTION)
        guess = guess.addcmul(relaxation, right - graph.laplacian(guess, leak))
        is_attached = relaxation > 0
        return guess * is_attached

    @property
    def _kernel_arguments(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, float]:
        """The leading arguments of both kernels."""
        return (
            *self._pyramid.packed,
            self._flat_leak,
            self._flat_relaxation,
            self._coarsest_inverse,
            defaults.COARSE_OVERCORRECTION,
        )

    @lazy
    def _first_factors(self) -> Tensor:
        """One product with these copies the right side, and makes the first guess."""
        relaxation = self._flat_relaxation[None, :, None, : self._pyramid.counts[0]]
        return functional.pad(relaxation, (0, 0, 0, 0, 0, 0, 1, 0), value=1)

    def _large_levels(self) -> int:
        """How many levels have enough edges to be worth launches of their own."""
        edges = [level.weights.shape[1:].numel() for level in self._pyramid.levels[:-1]]
        return sum(4 * count > defaults.SINGLE_KERNEL_EDGES for count in edges)

    def _fused_cycle(self, kernels: GraphKernels, right: Tensor, large: int | None) -> Tensor:
        counts = self._pyramid.counts
        finest = slice(counts[0])
        shape = (*right.shape[:2], sum(counts))
        both = right.new_empty(2, *shape)
        torch.mul(self._first_factors, right.flatten(2), out=both[..., finest])
        rights, guesses = both
        results = right.new_empty(shape)
        if large is None:
            large = self._large_levels()
        kernels.cycle(*self._kernel_arguments, counts[: large + 1], rights, guesses, results)
        return results[..., finest].unflatten(2, right.shape[2:])

    def _fused_solve(
        self,
        kernels: GraphKernels,
        leak: Tensor,
        right: Tensor,
        start: Tensor | None,
        tol: float,
        max_iter: int,
    ) -> Tensor:
        flat_right = right.flatten(2).contiguous()
        # With no start, the kernel still takes a tensor in its place.
        flat_start = flat_right if start is None else start.flatten(2).contiguous()
        solution = right.new_empty(right.shape)
        direction = torch.empty_like(flat_right)
        all_levels = (*right.shape[:2], sum(self._pyramid.counts))
        residual, product, smoothed = right.new_empty(3, *all_levels)
        kernels.solve(
            *self._kernel_arguments,
            leak.flatten(1).contiguous(),
            flat_right,
            flat_start,
            start is not None,
            float(tol),
            max_iter,
            residual,
            product,
            smoothed,
            direction,
            solution.flatten(2),
        )
        return solution


@backend.probe(GRAPH)
def _probe(generator: Generator) -> list[Tensor]:
    shape = 11, 13
    graph = PixelGraph(generator.uniform(2, 4, *shape), offsets_within(1.5))
    leak = 0.1 + generator.uniform(2, 1, *shape)
    right = generator.normal(2, 1, *shape)
    cycle = Multigrid(graph, leak)
    tiny = tiny_graph(generator)
    return [
        tiny.laplacian(generator.normal(2, 2, 5, 7), generator.uniform(2, 1, 5, 7)),
        cycle(right),
        cycle(right, large=1),
        cycle.solve(leak, right, right / 2, 1e-9, 2),
    ]
