"""A mask with a short border: min Σ weight·‖∇w‖ − gain·w over 0 ≤ w ≤ 1.

This is the convex relaxation of Chan, Esedoğlu and Nikolova (2006), by primal-dual steps.
"""

import torch
from torch import Tensor

from gpuseg.ops import prox
from gpuseg.ops.grid import Grid


def descend(
    mask: Tensor, flux: Tensor, gain: Tensor, weight: Tensor | float, grid: Grid, steps: int
) -> tuple[Tensor, Tensor]:
    """Some steps from `mask` `(B, 1, *space)` and its dual `flux`, which is like its gradient.

    `gain` should be near 1 in size, and so should `weight`, which may be a map.
    """
    length = 0.49 / sum(scale**2 for scale in grid.scales) ** 0.5
    bound = weight[:, None] if isinstance(weight, Tensor) else max(weight, 1e-6)
    for _ in range(steps):
        moved = torch.add(mask, gain - grid.adjoint(flux), alpha=length).clamp(0, 1)
        flux = torch.add(flux, grid.gradient(mask.lerp(moved, 2)), alpha=length)
        mask, flux = moved, flux / (prox.norm(flux) / bound).clamp(min=1)
    return mask, flux
