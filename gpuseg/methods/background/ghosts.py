"""Tell uncovered ground from a still object: the object is in the picture that has its outline."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.ops.morphology import dilated, eroded

# The background's outline must be this many times as strong as the frame's, and this share of a
# piece's rim must border on ground that both agree on.
_CLEARER, _OPEN_RIM = 1.4, 0.4
_LEAST_RIM = 6


def slopes(image: Tensor) -> Tensor:
    """The root mean square gradient of `(B, C, H, W)`, by central differences."""
    padded = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    down, across = (
        padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1],
        padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2],
    )
    return (down.square_().addcmul_(across, across)).mean(1, keepdim=True).sqrt_() / 2


def ghosts(frame: Tensor, scene: Tensor, differs: Tensor, settled: Tensor) -> Tensor:
    """The pieces of `differs & settled` `(1, 1, H, W)` where it is `scene` that shows an object."""
    from scipy import ndimage

    candidates = differs & settled
    pieces, count = ndimage.label(candidates[0, 0].cpu().numpy())
    if count == 0:
        return candidates
    rim = candidates & ~eroded(candidates, 1)
    maps = torch.cat([rim, dilated(~differs, 1), slopes(frame), slopes(scene)], 1)[0].cpu().numpy()
    on_rim = maps[0] > 0
    owners, (is_open, seen, known) = pieces[on_rim], maps[1:, on_rim]
    length, opened, seen, known = (
        np.bincount(owners, x, count + 1) for x in (None, is_open, seen * is_open, known * is_open)
    )
    found = (known > _CLEARER * seen) & (opened >= np.maximum(_OPEN_RIM * length, _LEAST_RIM))
    return torch.from_numpy(found[pieces]).to(frame.device)[None, None]
