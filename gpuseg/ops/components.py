"""Connected pieces of masks, found on the CPU."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.ops import defaults
from gpuseg.runtime import backend
from gpuseg_kernels.components import COMPONENTS


def reconstruction(masks: Tensor, markers: Tensor, *, or_largest: bool = False) -> Tensor:
    """The components of `masks` `(B, H, W)` that hold a pixel of `markers`.

    With `or_largest`, a sample that has no marker keeps the components that are near its largest.
    """
    kernels = backend.kernels(COMPONENTS, masks)
    if kernels and not (or_largest and not markers.flatten(1).any(1).all()):
        found = torch.zeros(masks.shape, dtype=torch.bool, device=masks.device)
        # Only the part that is used takes memory.
        stack = masks.new_empty(masks.flatten(1).shape, dtype=torch.int64)
        kernels.reconstruct(masks.contiguous(), markers.contiguous(), stack, found)
        return found
    from scipy import ndimage

    result = masks.cpu().numpy().copy()
    for mask, marker in zip(result, markers.cpu().numpy(), strict=True):
        components, count = ndimage.label(mask, np.ones((3, 3)))
        if or_largest and not marker.any():
            sizes = np.bincount(components[mask], minlength=count + 1)
            stays = sizes > sizes.max() / defaults.LARGEST_COMPONENT_PARTS
        else:
            stays = np.bincount(components[marker], minlength=count + 1) > 0
        mask[mask] = stays[components[mask]]
    return torch.from_numpy(result).to(masks.device)


def pieces_of(valid: Tensor | None, *, keep_small_components: bool = True) -> Tensor | None:
    """The valid pixels `(B, 1, H, W)` numbered from 1 by the piece that missing data leaves them in.

    Without `keep_small_components`, tiny pieces are 0 as missing pixels are. Where those are so fine
    a scatter that most pixels lie in such pieces, they part nothing, and the whole picture is piece 1.
    """
    if valid is None:
        return None
    if not checks.readable(valid):
        return valid.int()
    from scipy import ndimage

    found = np.ones(valid.shape, np.int32)
    for mask, numbers in zip(valid[:, 0].cpu().numpy(), found[:, 0], strict=True):
        pieces = ndimage.label(mask)[0]
        sizes = np.bincount(pieces[mask], minlength=1)
        large = sizes >= max(defaults.TINY_ISLAND_SHARE * sizes.sum(), 1)
        if 2 * sizes[large].sum() >= sizes.sum():
            numbers[:] = pieces if keep_small_components else (large * large.cumsum())[pieces]
    return torch.from_numpy(found).to(valid.device)
