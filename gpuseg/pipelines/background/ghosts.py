"""Tell uncovered ground from a still object: the object is in the picture that has its outline."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.ops.filters import slopes
from gpuseg.ops.morphology import dilated, eroded

# The background's outline must be this many times as strong as the frame's, and this share of a
# piece's rim must border on ground that both agree on.
_CLEARER, _OPEN_RIM = 1.4, 0.4
_LEAST_RIM = 6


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
