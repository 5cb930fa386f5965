"""Sparse decomposition as a layer."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.methods.decomposition import bases, blocks, defaults, fits
from gpuseg.nn.layer import Layer, beside
from gpuseg.nn.parameters import Positive
from gpuseg.nn.unrolling import recomputed
from gpuseg.ops import prox


class SparseDecomposition(Layer):
    """A picture in 0–1 to its foreground layer: what a smooth model of each block leaves over.

    The layer is signed, and 0 on the background. It learns the `sparsity` and the `variation` of
    the fit, the `threshold` below which a residual is background, and if asked the `basis`.

    Args:
        steps: How many ADMM steps to unroll.
        block: The side of a block.
        atoms: How many of the basis to use.
        basis: As for `gpuseg.foreground`.
        learn_basis: Make the basis a parameter.
        checkpoint: Keep no step for the backward pass, and compute them again there.

    Examples:
        >>> import gpuseg, torch
        >>> page = torch.linspace(0.5, 0.9, 32).repeat(1, 1, 32, 1)
        >>> page[..., 10, 4:28] = 0.1
        >>> int((gpuseg.nn.SparseDecomposition(10)(page) < -0.1).sum())
        24
    """

    basis: Tensor

    def __init__(
        self,
        steps: int = 10,
        *,
        block: int = 32,
        atoms: int = 10,
        basis: bases.Basis = "dct",
        learn_basis: bool = False,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(steps, checkpoint)
        self.block = checks.integer("block", block, least=2)
        count = checks.integer("atoms", atoms)
        with torch.device("cpu"):
            rows = bases.rows(basis, count, (block, block), torch.empty(0))
        self._register("basis", rows.detach(), is_learned=learn_basis)
        self.sparsity = Positive(defaults.SPARSITY)
        self.variation = Positive(defaults.VARIATION)
        self.threshold = Positive(defaults.THRESHOLD / 255)

    def forward(self, image: Tensor, *, weight: Tensor | None = None) -> Tensor:
        """`weight` `(B, 1 or C, H, W)` scales the threshold at each pixel. Below 0 it counts as 0."""
        return self._run(self._foreground, "image", image, weight)

    def _foreground(self, image: Tensor, weight: Tensor | None) -> Tensor:
        height, width = image.shape[2:]
        background = self._background(image)
        threshold = self.threshold(image)
        if weight is not None:
            threshold = threshold * beside("weight", weight, image, image.shape[1]).clamp(min=0)
        return prox.soft_threshold(image - background[..., :height, :width], threshold)

    def _background(self, image: Tensor) -> Tensor:
        """The smooth model of each block, on the picture padded to whole blocks."""
        shape = (self.block, self.block)
        tiles = blocks.tiles(blocks.padded(image, shape), shape)
        basis = functional.normalize(self.basis.to(image), dim=1)
        values = 255 * tiles.flatten(4).flatten(0, 3)
        problem = fits.sparse_decomposition(
            values, basis, shape, self.sparsity(image), self.variation(image)
        )
        return blocks.untiled((self._coefficients(problem) @ basis).view(tiles.shape) / 255)

    def _coefficients(self, problem: fits.Regression) -> Tensor:
        if not self._is_checkpointing:
            (coefficients,) = self._fit(*problem)
            return coefficients
        # Blocks are independent, so the backward pass can redo all steps for a few at a time.
        groups = []
        for targets in problem.targets.chunk(math.isqrt(self.steps) + 1):
            (coefficients,) = recomputed(
                self._fit, targets, problem.design, problem.inverse, problem.weights
            )
            groups.append(coefficients)
        return torch.cat(groups)

    def _fit(self, *tensors: Tensor) -> tuple[Tensor]:
        problem = fits.Regression(*tensors)
        state = fits.initial_state(problem)
        for _ in range(self.steps):
            state = fits.step(state, problem)
        return (state.coefficients,)
