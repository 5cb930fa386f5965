"""A camera's motion, fitted to optical flow (equations 4.36 to 4.39).

Points are `(B, 2, N)`, x then y, measured from the picture's middle in units of half its longer side.
"""

from typing import Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.motion import defaults
from gpuseg.ops import prox
from gpuseg.ops.matrices import identity, solved

Model: TypeAlias = Literal["homography", "affine"]

_UNKNOWNS = {"homography": 8, "affine": 6}
_RIDGE = 1e-7
# A point's homogeneous coordinate is held above this, so that none is sent past the horizon.
_LEAST_DEPTH = 0.05


def fit(points: Tensor, flow: Tensor, weights: Tensor, model: Model) -> Tensor:
    """The `(..., 3, 3)` that best explains `flow`, by least squares with `weights` `(..., N)`."""
    count = _UNKNOWNS[model]
    design = _design(points, flow, count)
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)
    weighted = design * torch.cat([shares, shares], -1)[..., None, :]
    # The unknown is the departure from the identity, so the ridge stills what is undetermined.
    gram = weighted @ design.mT + _RIDGE * identity(count, flow)
    departure = solved(gram, weighted @ flow.flatten(-2)[..., None])[..., 0]
    return functional.pad(departure, (0, 9 - count)).unflatten(-1, (3, 3)) + identity(3, flow)


def _design(points: Tensor, flow: Tensor, count: int) -> Tensor:
    """`(..., count, 2N)`: the equations for u, and then those for v."""
    x, y = points.expand_as(flow).unbind(-2)
    u, v = flow.unbind(-2)
    one = torch.ones_like(x)
    zero = torch.zeros_like(x)
    across = [x, y, one, zero, zero, zero, -x * (x + u), -y * (x + u)]
    down = [zero, zero, zero, x, y, one, -x * (y + v), -y * (y + v)]
    return torch.cat([torch.stack(across[:count], -2), torch.stack(down[:count], -2)], -1)


def residual(homography: Tensor, points: Tensor, flow: Tensor) -> Tensor:
    """How far each vector of `flow` is from the camera's, `(..., N)`."""
    moved = homography[..., :2] @ points + homography[..., 2:]
    expected = moved[..., :2, :] / moved[..., 2:, :].clamp(min=_LEAST_DEPTH) - points
    return prox.norm(flow - expected, -2)[..., 0, :]


def subsampled(points: Tensor) -> Tensor:
    """Enough of the points to fit a camera to."""
    if points.shape[-1] <= defaults.MOST_FITTED_POINTS:
        return points
    return points[..., :: defaults.POINT_STRIDE]


def in_pixels(homography: Tensor, shape: tuple[int, ...]) -> Tensor:
    """For points (x, y, 1) that count pixels from the middle of the top left one."""
    unit = max(shape) / 2
    from_pixels = identity(3, homography)
    to_pixels = identity(3, homography)
    for axis, length in enumerate(reversed(shape)):
        from_pixels[axis, axis] = 1 / unit
        from_pixels[axis, 2] = (1 - length) / 2 / unit
        to_pixels[axis, axis] = unit
        to_pixels[axis, 2] = (length - 1) / 2
    converted = to_pixels @ homography @ from_pixels
    return converted / converted[:, 2:, 2:]
