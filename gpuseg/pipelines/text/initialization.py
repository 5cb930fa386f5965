"""The initial mask of `masked_decomposition`, whose problem is not convex.

`tiles` are blocks of grey levels, `(B, rows, columns, C, h, w)`. A mask has one channel for each.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.random import Generator
from gpuseg.methods.decomposition import blocks, fits
from gpuseg.ops.morphology import dilated
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.text import defaults
from gpuseg.pipelines.text.inks import flat_ink

Init: TypeAlias = Literal["ink", "sparse", "zeros", "half", "gaussian", "uniform", "lsf"]


class Initialization(NamedTuple):
    """For each pixel of each block: the initial mask, and λ₁."""

    mask: Tensor
    sparsity: Tensor


def from_flat_ink(
    image: Tensor, sparsity: Tensor, fallback: Callable[[], Tensor]
) -> Initialization:
    """In a picture that has flat ink, begin with that ink, and bar the mask from all but its rim."""
    shape = (sparsity.shape[2], sparsity.shape[3])

    def as_blocks(picture: Tensor) -> Tensor:
        return blocks.tiles(blocks.padded(picture, shape), shape).flatten(0, 2)

    cores = flat_ink(image)
    ink_share = cores.flatten(1).float().mean(1).view(-1, 1, 1, 1)
    has_ink = as_blocks((ink_share > defaults.LEAST_INK_SHARE).expand_as(cores))
    mask = as_blocks(cores).to(sparsity)
    if not (checks.readable(has_ink) and has_ink.all()):
        mask = mask.where(has_ink, fallback())

    is_near = as_blocks(dilated(cores, defaults.INK_MARGIN))
    lowered = sparsity * defaults.NEAR_INK_SPARSITY
    confined = lowered.masked_fill(~is_near, defaults.FAR_FROM_INK_SPARSITY)
    return Initialization(mask, confined.where(has_ink, sparsity))


def initial_mask(init: Init, tiles: Tensor, basis: Tensor, seed: int, tol: float) -> Tensor:
    """The mask that `init` names. Here `"ink"` is `"sparse"`, its fallback."""
    height, width = tiles.shape[4:]
    generator = Generator(seed, tiles)
    zeros = torch.zeros_like(tiles.flatten(0, 2)[:, :1])
    if init == "zeros":
        return zeros
    if init == "half":
        return zeros + 0.5
    if init == "uniform":
        return zeros + generator.uniform(height, width)
    if init == "gaussian":
        noise = defaults.INITIAL_VARIANCE**0.5 * generator.normal(height, width)
        return zeros + (0.5 + noise).clamp(0, 1)

    values = tiles.flatten(4).flatten(0, 3)
    if init == "lsf":
        background = fits.least_squares(values, basis) @ basis
    else:
        background = _sparse_background(values, basis, (height, width), tol)
    return _large_residuals((values - background).view(tiles.shape)).to(zeros).view(zeros.shape)


def _sparse_background(values: Tensor, basis: Tensor, shape: tuple[int, int], tol: float) -> Tensor:
    """By sparse decomposition, with so few atoms that it cannot follow the layer over."""
    basis = basis[: defaults.INITIAL_ATOMS]
    problem = fits.sparse_decomposition(values, basis, shape)
    if tol == 0:
        outcome = fits.minimize(problem, tol=0, max_iter=defaults.INITIAL_FIXED_STEPS)
    else:
        outcome = fits.minimize(
            problem, tol=defaults.INITIAL_TOL, max_iter=defaults.INITIAL_MAX_ITER
        )
    return outcome.state.coefficients @ basis


def _large_residuals(residual: Tensor) -> Tensor:
    """Those above Otsu's level for their picture."""
    errors = residual.square().mean(3).sqrt()
    level = 255 * otsu((errors.flatten(1) / 255).clamp(max=1))
    return errors > level.clamp(min=defaults.INITIAL_THRESHOLD).view(-1, 1, 1, 1, 1)
