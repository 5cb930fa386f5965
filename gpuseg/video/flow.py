"""Optical flow, from OpenCV or from a network of the user's."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.errors import InputError, import_extra
from gpuseg.core.tensors import Array, as_float
from gpuseg.image.inputs import as_batch, as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.ops.color import brightness

FlowMethod: TypeAlias = Literal["dis"] | torch.nn.Module | Callable[[Tensor, Tensor], Tensor]

# Both DIS and RAFT build pyramids, which need a picture of some size.
_LEAST_SIDE = 128
# RAFT needs sides that are multiples of this.
_SIDE_MULTIPLE = 8


def optical_flow(first: ImageLike, second: ImageLike, *, method: FlowMethod = "dis") -> Tensor:
    """How far each pixel of `first` has moved in `second`: `(2,H,W)` in pixels, x then y.

    Args:
        first: A picture or a batch.
        second: The same for the next frame.
        method: `"dis"` is OpenCV's, which needs the extra `flow` and runs on the CPU. A module is
            called as torchvision's RAFT is, with its weights loaded by you. Any other function gets
            the two batches in 0–1, and returns `(B,2,H,W)`.
    """
    before, layout = as_batch("first", first)
    after, _ = as_batch("second", second)
    shape = before.values.shape
    if shape != after.values.shape:
        raise InputError(f"first has shape {tuple(shape)}, but second {tuple(after.values.shape)}")
    # As a volume of two slices, so that each pair shares a scale.
    both = torch.stack([as_float(before.values), as_float(after.values)], 1)
    pair = as_scaled("frames", Raster(both, "BCZYX"), volumes=True, guess="nothing")
    earlier, later = pair.data.unbind(1)

    if isinstance(method, str):
        checks.choice("method", method, ("dis",))
        flow = _dis(_padded(earlier), _padded(later))
    elif isinstance(method, torch.nn.Module):
        flow = _raft(method, _padded(earlier), _padded(later))
    else:
        return layout.samples(method(earlier, later))
    height, width = shape[2:]
    return layout.samples(flow[..., :height, :width].to(pair.low))


def _padded(image: Tensor) -> Tensor:
    below, right = (
        max(_LEAST_SIDE - length, -length % _SIDE_MULTIPLE) for length in image.shape[2:]
    )
    return functional.pad(image, (0, right, 0, below), "replicate")


def _dis(first: Tensor, second: Tensor) -> Tensor:
    cv2 = import_extra("cv2", "flow")
    solver = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow = torch.empty(len(first), 2, *first.shape[2:])
    pairs = zip(_grey_bytes(first), _grey_bytes(second), strict=True)
    for index, (earlier, later) in enumerate(pairs):
        flow[index] = torch.from_numpy(solver.calc(earlier, later, None)).permute(2, 0, 1)
    return flow


def _grey_bytes(image: Tensor) -> Array:
    return (brightness(image.detach(), 1) * 255).round().byte().cpu().numpy()


def _raft(network: torch.nn.Module, first: Tensor, second: Tensor) -> Tensor:
    like = next(network.parameters(), first)
    flows: Tensor | Sequence[Tensor] = network(_signed_rgb(first, like), _signed_rgb(second, like))
    if isinstance(flows, Tensor):
        return flows
    # RAFT returns each of its refinements.
    return flows[-1]


def _signed_rgb(image: Tensor, like: Tensor) -> Tensor:
    """Three channels from −1 to 1."""
    if image.shape[1] != 3:
        image = image.mean(1, keepdim=True).repeat(1, 3, 1, 1)
    return 2 * image.to(like) - 1
