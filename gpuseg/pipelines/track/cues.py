"""The evidence for each object in one window. Masks and cues are `(1, objects, h, w)`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpuseg.core.lazy import lazy
from gpuseg.ops import resize
from gpuseg.ops.distance import coarse_distances
from gpuseg.pipelines.refine.step import colors_of
from gpuseg.pipelines.track import colors, defaults
from gpuseg.pipelines.track.colors import Palette
from gpuseg.pipelines.track.motion import Camera, Past
from gpuseg.pipelines.track.objects import Tracked


@dataclass(frozen=True, kw_only=True, eq=False)
class Window:
    """One part of a frame, with the last frame moved onto it by the flow.

    Attributes:
        pixels: Its RGB in 0–1.
        places: Where its pixels are in the frame.
        past_pixels: The last frame's, moved.
        masks: The last masks, moved. That of an object which is found again is empty.
    """

    objects: Sequence[Tracked]
    pixels: Tensor
    places: Tensor
    past: Past
    past_pixels: Tensor
    masks: Tensor

    @lazy
    def colors(self) -> Tensor:
        return colors_of(self.pixels)

    @lazy
    def past_colors(self) -> Tensor:
        return colors_of(self.past_pixels)

    @lazy
    def trust(self) -> Tensor:
        return self.past.trust(self.colors, self.past_colors)

    @lazy
    def has_past(self) -> Tensor:
        """For each object, whether it was in the last frame."""
        return self.masks.amax((2, 3), keepdim=True) > 0.5

    @lazy
    def palette(self) -> Palette:
        return Palette.of(self.colors, self.masks.sum(1) > 0.5)


def without_vanished(window: Window) -> Window:
    """Without the last masks of objects that something has covered, so that none of them has a match."""
    has_vanished = _mean(window.trust, window.masks) < defaults.VANISHED_TRUST
    if not (has_vanished & window.has_past).any():
        return window
    return replace(window, masks=window.masks * ~has_vanished)


def log_odds(window: Window, camera: Camera | None, scores: Tensor | None) -> Tensor:
    """The weighted sum of the cues. `scores` are those of the tokens, if there is a backbone."""
    weights = defaults.PLAIN if scores is None else defaults.WITH_TOKENS
    from_past = (
        weights.last_mask * last_mask(window)
        + weights.local_colors * local_colors(window)
        - weights.distance * distance(window)
    )
    total = from_past * window.has_past + weights.first_colors * first_colors(window)
    if camera is not None:
        total = total + weights.motion * own_motion(window, camera)
    if scores is not None:
        total = total + weights.tokens * scores
    return total


def last_mask(window: Window) -> Tensor:
    return (2 * window.masks - 1) * window.trust


def local_colors(window: Window) -> Tensor:
    return colors.local_colors(window.palette, window.past_colors, window.masks)


def first_colors(window: Window) -> Tensor:
    """Each object's marked colours, against its surroundings then and now."""
    is_background = window.masks.sum(1) < 0.5
    present = colors.some_of(colors.as_rows(window.colors), is_background, defaults.COLOR_SAMPLE)
    ratios = [
        window.palette.first_colors(tracked.colors, torch.cat([tracked.surroundings, present]))
        for tracked in window.objects
    ]
    return torch.stack(ratios).view_as(window.masks)


def distance(window: Window) -> Tensor:
    """In pixels, from where the object is known to have gone."""
    shape = window.masks.shape[2:]
    pixels = coarse_distances(window.masks > 0.5).to(window.masks) * math.sqrt(shape.numel())
    beyond = pixels.clamp(defaults.FREE_DISTANCE, defaults.FAR_DISTANCE) - defaults.FREE_DISTANCE
    return resize.linear(beyond, shape)


def own_motion(window: Window, camera: Camera) -> Tensor:
    """From −1 where a pixel moves with the camera, to 1 where it departs from that as the object does.

    It fades to 0 for an object that moves no more than its surroundings do.
    """
    residual = camera.residual(window.places, window.past.flow)
    logs = (residual + defaults.LEAST_MOTION).log()
    inside = _mean(logs, window.masks * window.trust)
    outside = _mean(logs, (1 - window.masks.sum(1, keepdim=True)).clamp(min=0) * window.trust)
    contrast = (inside - outside).clamp(0, 1)
    return contrast * torch.tanh(2 * (logs - (inside + outside) / 2)) * window.trust.sqrt()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((2, 3), keepdim=True) / (weights.sum((2, 3), keepdim=True) + 1e-6)


def known_colors(window: Window, tracked: Tracked, mask: Tensor) -> float:
    """The share of a `mask` `(h, w)` of the window whose colours the marked object had."""
    sample = colors.some_of(colors.as_rows(window.colors), mask, defaults.COLOR_SAMPLE)
    usual = colors.density(tracked.colors, tracked.colors).mean()
    is_known = colors.density(sample, tracked.colors) > defaults.KNOWN_COLOR * usual
    return float(is_known.float().mean())
