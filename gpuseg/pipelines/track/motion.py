"""How each pixel has moved since the last frame, and how far that can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.motion import camera
from gpuseg.pipelines.track import defaults


class Motion(NamedTuple):
    """Between two frames `(1, 3, H, W)`. Flows are `(1, 2, H, W)` in pixels, x then y.

    Attributes:
        forward: From the earlier frame to the later.
        backward: From the later to the earlier.
    """

    earlier: Tensor
    forward: Tensor
    backward: Tensor


class Past(NamedTuple):
    """Where some pixels of the later frame were, as `grid_sample` takes it, and the flow's error there."""

    grid: Tensor
    flow: Tensor
    flow_error: Tensor

    @classmethod
    def of(cls, motion: Motion, places: Tensor) -> "Past":
        """`places` `(1, 2, h, w)` count pixels from the frame's top left corner."""
        flow = sampled(motion.backward, as_grid(places, motion.backward))
        grid = as_grid(places + flow, motion.backward)
        there_and_back = flow + sampled(motion.forward, grid)
        return cls(grid, flow, there_and_back.square().sum(1, keepdim=True))

    def trust(self, colors: Tensor, past_colors: Tensor) -> Tensor:
        """From 0 to 1. A pixel that came from outside the frame has none."""
        color_error = (colors - past_colors).square().sum(1, keepdim=True)
        errors = self.flow_error / defaults.FLOW_ERROR**2 + color_error / defaults.COLOR_ERROR**2
        is_inside = (self.grid.abs() <= 1).all(3)[:, None]
        return is_inside / (1 + errors)


def as_grid(places: Tensor, frame: Tensor) -> Tensor:
    height, width = frame.shape[2:]
    return torch.stack([places[:, 0] * (2 / width) - 1, places[:, 1] * (2 / height) - 1], 3)


def sampled(image: Tensor, grid: Tensor) -> Tensor:
    return functional.grid_sample(image, grid, padding_mode="border", align_corners=False)


def lattice(frame: Tensor) -> Tensor:
    """`(1, 2, h, w)`: the middles of a few pixels from all over it."""
    y, x = (torch.arange(0, n, defaults.CAMERA_STRIDE).to(frame) + 0.5 for n in frame.shape[2:])
    return torch.stack(torch.meshgrid(x, y, indexing="xy"))[None]


def on_lattice(image: Tensor) -> Tensor:
    return image[..., :: defaults.CAMERA_STRIDE, :: defaults.CAMERA_STRIDE]


class Camera(NamedTuple):
    """A homography, for points in units of `unit` pixels from the frame's `middle`."""

    homography: Tensor
    middle: Tensor
    unit: float

    @classmethod
    def fitted(cls, frame: Tensor, places: Tensor, flow: Tensor, weights: Tensor) -> "Camera":
        """To the `flow` at `places`, by reweighted least squares."""
        height, width = frame.shape[2:]
        middle = frame.new_tensor([width / 2, height / 2])[:, None]
        unit = max(height, width) / 2
        points, vectors = (places.flatten(2) - middle) / unit, flow.flatten(2) / unit
        trusted = reweighted = weights.flatten(1)
        for _ in range(defaults.CAMERA_ROUNDS):
            homography = camera.fit(points, vectors, reweighted, "homography")
            residual = unit * camera.residual(homography, points, vectors)
            reweighted = trusted / (defaults.LEAST_MOTION**2 + residual.square())
        return cls(homography, middle, unit)

    def residual(self, places: Tensor, flow: Tensor) -> Tensor:
        """`(1, 1, h, w)`: how many pixels the flow is from the camera's own."""
        points = (places.flatten(2) - self.middle) / self.unit
        distance = camera.residual(self.homography, points, flow.flatten(2) / self.unit)
        return self.unit * distance.view_as(flow[:, :1])
