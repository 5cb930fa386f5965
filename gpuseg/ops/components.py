"""Connected pieces of masks, found on the CPU."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core import checks

# A piece with less than this share of the valid pixels is a speck.
_SPECK = 0.005


def reconstruction(masks: Tensor, anchors: Tensor, *, or_largest: bool = False) -> Tensor:
    """The pieces of `masks` `(B, H, W)` that hold a pixel of `anchors`.

    With `or_largest`, a sample that has no anchor keeps the pieces over a tenth of its largest.
    """
    from scipy import ndimage

    kept = masks.cpu().numpy().copy()
    for mask, anchor in zip(kept, anchors.cpu().numpy(), strict=True):
        pieces, count = ndimage.label(mask, np.ones((3, 3)))
        by_size = or_largest and not anchor.any()
        votes = np.bincount(pieces[mask if by_size else anchor], minlength=count + 1)
        mask[mask] = (votes > by_size * votes.max() / 10)[pieces[mask]]
    return torch.from_numpy(kept).to(masks.device)


def pieces_of(valid: Tensor | None, *, specks: bool = True) -> Tensor | None:
    """The valid pixels `(B, 1, H, W)` numbered from 1 by the piece that gaps leave them in.

    Without `specks`, tiny pieces are 0 as the gaps are. Where gaps are so fine a scatter that most
    pixels lie in such pieces, they part nothing, and the whole picture is piece 1.
    """
    if valid is None or not checks.readable(valid):
        return valid if valid is None else valid.int()
    from scipy import ndimage

    found = np.ones(valid.shape, np.int32)
    for mask, numbers in zip(valid[:, 0].cpu().numpy(), found[:, 0], strict=True):
        pieces = ndimage.label(mask)[0]
        sizes = np.bincount(pieces[mask], minlength=1)
        large = sizes >= max(_SPECK * sizes.sum(), 1)
        if 2 * sizes[large].sum() >= sizes.sum():
            numbers[:] = pieces if specks else (large * large.cumsum())[pieces]
    return torch.from_numpy(found).to(valid.device)
