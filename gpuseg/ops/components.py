"""Connected pieces of masks, found on the CPU."""

import numpy as np
import torch
from torch import Tensor


def anchored(masks: Tensor, anchors: Tensor, *, or_largest: bool = False) -> Tensor:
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
