"""The two operations of PFE that have fused kernels: the shrinkage, and a matrix's inverse root."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core.random import Generator
from gpuseg.core.tensors import per_sample_view
from gpuseg.graph.base import Graph
from gpuseg.graph.pixel import PixelGraph, tiny_graph
from gpuseg.ops import matrices, prox
from gpuseg.runtime import autograd, backend
from gpuseg_kernels.pfe import PFE, PfeKernels

# Enough Newton–Schulz steps for a condition number of 1e6.
_NEWTON_STEPS = 22
# One kernel takes all those steps, for a matrix with up to this many rows.
_KERNEL_DIMS = 22
# The share of the trace that is added to the diagonal, here and in the kernels.
_RIDGE = 1e-6


def shrink(
    edges: Graph,
    embedding: Tensor,
    dual: Tensor | None,
    bound: Tensor,
    buffer: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Steps a.2 and a.3. Returns E, the `dual`, and Mᵀ(C − E − MY).

    C = MY + old E − new E needs no tensor of its own. A kernel writes its results over `dual` and
    `buffer`, since new memory would double its time.
    """
    if dual is None:
        dual = embedding.new_zeros(*embedding.shape[:2], *edges.weights.shape[1:])
    if isinstance(edges, PixelGraph):
        kernels = backend.kernels(PFE, embedding, edges.weights, bound)
        if kernels is not None:
            return _fused_shrink(kernels, edges, embedding, dual, bound, buffer)
    weights = edges.weights[:, None]
    bound = per_sample_view(bound, dual)
    clipped = prox.clipped(dual.addcmul(weights, edges.differences(embedding)), bound)
    return clipped, edges.collect(weights * (dual - 2 * clipped), -1)


def _fused_shrink(
    kernels: PfeKernels,
    edges: PixelGraph,
    embedding: Tensor,
    dual: Tensor,
    bound: Tensor,
    buffer: Tensor | None,
) -> tuple[Tensor, Tensor]:
    flow = embedding.new_empty(embedding.shape)
    residual = embedding.new_empty(embedding.shape) if buffer is None else buffer.contiguous()
    kernels.shrink(
        edges.weights.flatten(2),
        edges.shifts,
        embedding.contiguous().flatten(2),
        bound,
        dual.flatten(3),
        flow.flatten(2),
        residual.flatten(2),
    )
    return dual, residual


def inverse_root(matrix: Tensor) -> Tensor:
    """By Newton–Schulz steps, which unlike an SVD have finite gradients at equal eigenvalues."""
    learns = matrix.requires_grad and torch.is_grad_enabled()
    # The backward pass takes a matrix of twice the side.
    fits = matrix.shape[1] * (1 + learns) <= _KERNEL_DIMS
    kernels = autograd.kernels(PFE, matrix) if fits else None
    if kernels is None:
        return _newton_schulz(matrix)
    if not learns:
        return _fused_inverse_root(kernels, matrix, matrix.shape[1])
    return autograd.apply(_InverseRoot(kernels), matrix)[0]


def _fused_inverse_root(kernels: PfeKernels, matrix: Tensor, traced: int) -> Tensor:
    result = matrix.new_empty(matrix.shape)
    root, factor, next_root, next_inverse = matrix.new_empty(4, *matrix.shape)
    kernels.inverse_root(
        matrix.contiguous(), traced, _NEWTON_STEPS, root, factor, next_root, next_inverse, result
    )
    return result


class _InverseRoot:
    """An `autograd.Rule`. A function of [[Aᵀ, G], [0, Aᵀ]] has its gradient at A in the upper corner."""

    def __init__(self, kernels: PfeKernels) -> None:
        self._kernels = kernels

    def plain(self, *inputs: Tensor) -> Sequence[Tensor]:
        return [_newton_schulz(inputs[0])]

    def forward(self, *inputs: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return [_fused_inverse_root(self._kernels, inputs[0], inputs[0].shape[1])], []

    def backward(self, saved: Sequence[Tensor], *gradients: Tensor) -> Sequence[Tensor]:
        matrix, side = saved[0].mT, saved[0].shape[1]
        upper = torch.cat([matrix, gradients[0]], 2)
        block = torch.cat([upper, functional.pad(matrix, (side, 0))], 1)
        corner = _fused_inverse_root(self._kernels, block, side)[:, :side, side:]
        # The ridge is a share of the trace.
        diagonal = corner.diagonal(dim1=1, dim2=2)
        diagonal.add_(diagonal.sum(1, keepdim=True), alpha=_RIDGE)
        return [corner]


def _newton_schulz(matrix: Tensor) -> Tensor:
    identity = matrices.identity(matrix.shape[-1], matrix)
    trace = (matrix * identity).sum((1, 2), keepdim=True) + 1e-8
    root = matrix / trace + _RIDGE * identity
    inverse = identity
    for _ in range(_NEWTON_STEPS):
        factor = 1.5 * identity - 0.5 * inverse @ root
        root = root @ factor
        inverse = factor @ inverse
    return inverse / trace.sqrt()


@backend.probe(PFE)
def _probe(generator: Generator) -> tuple[Tensor, ...]:
    graph = tiny_graph(generator)
    embedding = generator.normal(2, 2, 5, 7)
    bound = 0.5 + generator.uniform(2)
    root = inverse_root(embedding.flatten(2) @ embedding.flatten(2).mT)
    dual, _ = shrink(graph, -embedding / 2, None, bound)
    return root, *shrink(graph, embedding, dual, bound)
