"""A V-cycle for L + diag(leak) on a pixel graph: 2×2 aggregation, with one Jacobi sweep each way."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import backend
from gpuseg.core.lazy import lazy
from gpuseg.graph.pixel import PixelGraph

_DAMPING = 0.8
# Aggregation makes the coarse graph too stiff, so its correction is too small.
_BOOST = 1.5


class _Level(NamedTuple):
    graph: PixelGraph
    leak: Tensor
    relax: Tensor


def reciprocal(diagonal: Tensor) -> Tensor:
    """1 / diagonal, and 0 for a node that has no equation."""
    return torch.where(diagonal > 1e-30, 1 / diagonal, 0)


def _block_sums(signal: Tensor) -> Tensor:
    if not signal.is_cpu:
        return functional.avg_pool2d(signal, 2, ceil_mode=True, divisor_override=1)
    # Several times as fast as pooling is on a CPU.
    even = functional.pad(signal, (0, signal.shape[3] % 2, 0, signal.shape[2] % 2))
    rows = even[..., ::2, :] + even[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


class Multigrid:
    """A symmetric, positive approximation of the inverse. It leaves unattached nodes at 0."""

    def __init__(self, graph: PixelGraph, leak: Tensor) -> None:
        self._levels: list[_Level] = []
        for level in graph.pyramid:
            leak = _block_sums(leak) if self._levels else leak.detach()
            self._levels.append(_Level(level, leak, _DAMPING * reciprocal(level.degree + leak)))
        self._work: Tensor | None = None

        count = math.prod(level.shape)
        identity = torch.eye(count, dtype=leak.dtype, device=leak.device)
        units = identity.view(1, count, *level.shape).expand(len(leak), -1, -1, -1)
        scale = reciprocal(level.degree + leak).sqrt().flatten(2)
        matrix = level.laplacian(units, leak).flatten(2) * scale * scale.mT
        # The ridge keeps a singular matrix invertible in float32.
        self._inverse = (
            torch.linalg.inv_ex(matrix + 2e-6 * identity).inverse * scale * scale.mT
        ).contiguous()

    def __call__(self, right: Tensor) -> Tensor:
        kernels = backend.kernels("graph", right)
        # A GPU has no kernel for the whole cycle, and uses its fused product at each level.
        return self._fused(right, kernels) if hasattr(kernels, "cycle") else self._cycle(right, 0)

    def _cycle(self, right: Tensor, depth: int) -> Tensor:
        if depth == len(self._levels) - 1:
            return (right.flatten(2) @ self._inverse).view(right.shape)
        graph, leak, relax = self._levels[depth]
        guess = relax * right
        coarse = self._cycle(_block_sums(right - graph.laplacian(guess, leak)), depth + 1)
        spread = coarse.repeat_interleave(2, 2).repeat_interleave(2, 3)
        guess = guess.add(spread[..., : graph.shape[0], : graph.shape[1]], alpha=_BOOST)
        return guess.addcmul(relax, right - graph.laplacian(guess, leak)) * (relax > 0)

    @lazy
    def _packed(self) -> tuple[Tensor, ...]:
        table, nodes, weights, shifts = [], 0, 0, 0
        for graph, _, _ in self._levels:
            table.append([*graph.shape, nodes, weights, shifts])
            nodes += math.prod(graph.shape)
            weights += graph.weights[0].numel()
            shifts += len(graph.offsets)
        graphs, leaks, relaxes = zip(*self._levels, strict=True)
        return (
            torch.tensor(table),
            torch.cat([graph.weights.flatten(1) for graph in graphs], 1),
            torch.cat([graph.shifts for graph in graphs]),
            torch.cat([leak.flatten(1) for leak in leaks], 1),
            torch.cat([relax.flatten(1) for relax in relaxes], 1),
        )

    def _fused(self, right: Tensor, kernels: Any) -> Tensor:
        shape, count = (*right.shape[:2], self._packed[-1].shape[1]), right.shape[2:].numel()
        if self._work is None or self._work.shape[1:] != shape:
            self._work = right.new_empty(2, *shape)
        wanted, guess = self._work
        result = right.new_empty(shape)
        wanted[..., :count] = right.flatten(2)
        torch.mul(self._levels[0].relax.flatten(2), right.flatten(2), out=guess[..., :count])
        kernels.cycle(*self._packed, self._inverse, _BOOST, wanted, guess, result)
        return result[..., :count].unflatten(2, right.shape[2:])
