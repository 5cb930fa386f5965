"""Tell uncovered background from a still object: the object is in the picture that has its outline."""

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.ops.filters import slopes
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.background import defaults


def ghosts(frame: Tensor, scene: Tensor, differs: Tensor, settled: Tensor) -> Tensor:
    """The pieces of `differs & settled` `(1, 1, H, W)` where it is `scene` that shows an object."""
    from scipy import ndimage

    candidates = differs & settled
    pieces, count = ndimage.label(candidates[0, 0].cpu().numpy())
    if count == 0:
        return candidates
    # One tensor, so that the host reads once.
    maps = [candidates & ~eroded(candidates, 1), dilated(~differs, 1), slopes(frame), slopes(scene)]
    rim, is_open, frame_slopes, scene_slopes = torch.cat(maps, 1)[0].cpu().numpy()
    on_rim = rim > 0
    owners = pieces[on_rim]

    def along_open_rim(values: Array) -> Array:
        """For each piece, the sum where it borders on background that both pictures agree on."""
        return np.bincount(owners, values[on_rim] * is_open[on_rim], count + 1)

    length = np.bincount(owners, minlength=count + 1)
    least_open = np.maximum(defaults.GHOST_OPEN_RIM * length, defaults.GHOST_LEAST_RIM)
    can_be_judged = along_open_rim(rim) >= least_open
    in_scene = along_open_rim(scene_slopes) > defaults.GHOST_OUTLINE * along_open_rim(frame_slopes)
    is_ghost = in_scene & can_be_judged
    return torch.from_numpy(is_ghost[pieces]).to(frame.device)[None, None]
