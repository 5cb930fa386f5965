"""A mask with a short border: min Σ weight·‖∇w‖ − gain·w over 0 ≤ w ≤ 1.

This is the convex relaxation of Chan, Esedoğlu and Nikolova (2006), by primal-dual steps.
"""

import torch
from torch import Tensor

from gpuseg.ops import prox
from gpuseg.ops.grid import Grid, as_volume
from gpuseg.runtime import backend
from gpuseg_kernels.partition import PARTITION


def descend(
    mask: Tensor, flux: Tensor, gain: Tensor, weight: Tensor | float, grid: Grid, steps: int
) -> tuple[Tensor, Tensor]:
    """Some steps from `mask` `(B, 1, *space)` and its dual `flux`, which is like its gradient.

    `gain` should be near 1 in size, and so should `weight`, which may be a map.
    """
    # Just under 1 / ‖∇‖, the longest step that converges.
    length = 0.49 / sum(scale**2 for scale in grid.scales) ** 0.5
    if not isinstance(weight, Tensor):
        weight = mask.new_full((1,) * mask.ndim, weight)
    bound = weight.clamp(min=1e-6)
    if kernels := backend.kernels(PARTITION, mask, gain, bound):
        mask, flux = (x.clone(memory_format=torch.contiguous_format) for x in (mask, flux))
        gain, bound = (as_volume(x.expand_as(mask).contiguous()) for x in (gain, bound))
        sizes, beyond = mask.new_tensor([*grid.scales, 1]) * length, torch.empty_like(gain)
        for _ in range(steps):
            kernels.primal(as_volume(mask), as_volume(flux, lead=3), gain, sizes, beyond)
            kernels.dual(as_volume(flux, lead=3), beyond, bound, sizes)
        return mask, flux
    for _ in range(steps):
        moved = torch.add(mask, gain - grid.adjoint(flux), alpha=length).clamp(0, 1)
        flux = torch.add(flux, grid.gradient(mask.lerp(moved, 2)), alpha=length)
        mask, flux = moved, flux / (prox.norm(flux) / bound[:, None]).clamp(min=1)
    return mask, flux
