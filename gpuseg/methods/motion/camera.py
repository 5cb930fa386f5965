"""A camera's motion, fitted to optical flow (equations 4.36 to 4.39).

Points are `(B, 2, N)`, x then y, measured from the picture's middle in units of half its longer side.
"""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from gpuseg.ops import prox
from gpuseg.ops.matrices import identity, solved
from gpuseg.runtime.deterministic import median

Model: TypeAlias = Literal["homography", "affine"]

_REWEIGHTINGS = 6


def fit(points: Tensor, flow: Tensor, weights: Tensor, model: Model) -> Tensor:
    """The `(..., 3, 3)` that best explains `flow`, by least squares with `weights` `(..., N)`."""
    x, y = points.expand_as(flow).unbind(-2)
    u, v = flow.unbind(-2)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    across = [x, y, one, zero, zero, zero, -x * (x + u), -y * (x + u)]
    down = [zero, zero, zero, x, y, one, -x * (y + v), -y * (y + v)]
    count = 8 if model == "homography" else 6
    design = torch.cat([torch.stack(across[:count], -2), torch.stack(down[:count], -2)], -1)
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)
    weighted = design * torch.cat([shares, shares], -1)[..., None, :]
    # Solved for the departure from standing still, to which the ridge draws what is undetermined.
    gram = weighted @ design.mT + 1e-7 * identity(count, flow)
    change = solved(gram, weighted @ flow.flatten(-2)[..., None])[..., 0]
    return torch.nn.functional.pad(change, (0, 9 - count)).unflatten(-1, (3, 3)) + identity(3, flow)


def residual(homography: Tensor, points: Tensor, flow: Tensor) -> Tensor:
    """How far each vector of `flow` is from the camera's, `(..., N)`."""
    moved = homography[..., :2] @ points + homography[..., 2:]
    expected = moved[..., :2, :] / moved[..., 2:, :].clamp(min=0.05) - points
    return prox.norm(flow - expected, -2)[..., 0, :]


def robust_fit(points: Tensor, flow: Tensor, model: Model) -> Tensor:
    """Reweighted fits from several parts of the picture. The one with the least median error wins."""
    x, y = (points / points.abs().amax(-1, keepdim=True).clamp(min=1e-6)).unbind(1)
    parts = [x.abs().maximum(y.abs()) > 0.7, x < 2, x < -0.2, x > 0.2, y < -0.2, y > 0.2]
    weights, points, flow = torch.stack(parts, 1).to(flow) + 1e-6, points[:, None], flow[:, None]
    for _ in range(_REWEIGHTINGS):
        tried = fit(points, flow, weights, model)
        errors = residual(tried, points, flow)
        usual = median(errors, -1, keepdim=True)
        weights = (1 + (errors / (1.5 * usual + 1e-6)).square()) ** -2
    return tried.take_along_dim(usual.argmin(1, keepdim=True)[..., None], 1)[:, 0]


def in_pixels(homography: Tensor, shape: tuple[int, ...]) -> Tensor:
    """For points (x, y, 1) that count pixels from the middle of the top left one."""
    half = max(shape) / 2
    there, back = identity(3, homography), identity(3, homography)
    for axis, length in enumerate(reversed(shape)):
        there[axis, axis], there[axis, 2] = 1 / half, (1 - length) / 2 / half
        back[axis, axis], back[axis, 2] = half, (length - 1) / 2
    found = back @ homography @ there
    return found / found[:, 2:, 2:]
