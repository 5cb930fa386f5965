"""Optical flow, from OpenCV or from a network of the user's."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import as_float
from gpuseg.image.inputs import as_batch, as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.ops.color import brightness

FlowMethod: TypeAlias = Literal["dis"] | torch.nn.Module | Callable[[Tensor, Tensor], Tensor]

# Both DIS and RAFT build pyramids, which need a picture of some size.
_LEAST_SIDE = 128


def optical_flow(first: ImageLike, second: ImageLike, *, method: FlowMethod = "dis") -> Tensor:
    """How far each pixel of `first` has moved in `second`: `(2,H,W)` in pixels, x then y.

    Args:
        first: A picture or a batch.
        second: The same for the next frame.
        method: `"dis"` is OpenCV's, which needs the extra `flow` and runs on the CPU. A module is
            called as torchvision's RAFT is, with its weights loaded by you. Any other function gets
            the two batches in 0–1, and returns `(B,2,H,W)`.
    """
    (before, layout), (after, _) = as_batch("first", first), as_batch("second", second)
    if (shape := before.values.shape) != after.values.shape:
        raise InputError(f"first has shape {tuple(shape)}, but second {tuple(after.values.shape)}")
    # Each pair shares a scale.
    both = torch.stack([as_float(before.values), as_float(after.values)], 1)
    pair = as_scaled("frames", Raster(both, "BCZYX"), volumes=True, guess="nothing")
    height, width = shape[2:]
    if isinstance(method, str):
        checks.choice("method", method, ("dis",))
    elif not isinstance(method, torch.nn.Module):
        return layout.samples(method(*pair.data.unbind(1)))
    extra = [max(_LEAST_SIDE - length, -length % 8) for length in (width, height)]
    padded = (
        functional.pad(x, (0, extra[0], 0, extra[1]), "replicate") for x in pair.data.unbind(1)
    )
    flow = _dis(*padded) if isinstance(method, str) else _raft(method, *padded)
    return layout.samples(flow[..., :height, :width].to(pair.low))


def _dis(first: Tensor, second: Tensor) -> Tensor:
    cv2 = import_extra("cv2", "flow")
    solver = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    greys = (
        (brightness(x.detach(), 1) * 255).round().byte().cpu().numpy() for x in (first, second)
    )
    flow = torch.empty(len(first), 2, *first.shape[2:])
    for index, pair in enumerate(zip(*greys, strict=True)):
        flow[index] = torch.from_numpy(solver.calc(*pair, None)).permute(2, 0, 1)
    return flow


def _raft(network: torch.nn.Module, first: Tensor, second: Tensor) -> Tensor:
    like = next(network.parameters(), first)
    colors = (
        x if x.shape[1] == 3 else x.mean(1, keepdim=True).repeat(1, 3, 1, 1)
        for x in (first, second)
    )
    found: Any = network(*(2 * x.to(like) - 1 for x in colors))
    return found if isinstance(found, Tensor) else found[-1]
