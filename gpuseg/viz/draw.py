"""One picture or label map as RGB. Of a volume, the middle slice is drawn."""

import colorsys
from typing import Any, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

_Array: TypeAlias = np.ndarray[Any, Any]

# Hues that advance by the golden ratio stay far from all earlier ones.
_GOLDEN_RATIO = 0.6180339887
_FIRST_HUE = 0.08
_SATURATIONS = (0.8, 0.6, 0.9)
_BRIGHTNESSES = (1, 0.85)
_NEAR_BLACK = (0.1, 0.1, 0.16)

# A picture is shown unstretched if it lies within this range, and is not darker than the third.
_MIN_UNSTRETCHED = -0.5
_MAX_UNSTRETCHED = 2
_MIN_VISIBLE = 0.1
# Hot pixels are sought in about this many values, of which one in so many at each end is set aside.
# They are clipped if they widen the range by more than the ratio.
_OUTLIER_SAMPLES = 50_000
_OUTLIER_ONE_IN = 500
_OUTLIER_RANGE_RATIO = 3

_OVERLAY_OPACITY = 0.35
# In pixels: the height of a graph's strip, and the size of the squares that show missing data.
_STRIP_HEIGHT = 24
_CHECKER_SIZE = 6
# Rows that are blended at once, so that they stay in cache.
_BLEND_ROWS = 16


def palette(count: int) -> Tensor:
    """`count` colours as uint8 `(count, 3)`: near-black, then hues far from their neighbours."""
    colors = [_NEAR_BLACK, *map(_palette_color, range(count - 1))]
    return (torch.tensor(colors[:count], device="cpu") * 255).round().to(torch.uint8)


def _palette_color(index: int) -> tuple[float, float, float]:
    hue = (_FIRST_HUE + index * _GOLDEN_RATIO) % 1
    cycle, step = divmod(index, len(_SATURATIONS))
    return colorsys.hsv_to_rgb(hue, _SATURATIONS[step], _BRIGHTNESSES[cycle % len(_BRIGHTNESSES)])


# As Pillow's `putpalette` takes it.
PALETTE_BYTES = palette(256).numpy().tobytes()


def to_rgb(image: Tensor) -> Tensor:
    """`(H,W)`, `(C,H,W)` or `(C,D,H,W)` for display.

    uint8 and values about 0–1 are shown as they are, and others are stretched. Of more than three
    channels, three evenly spaced ones are shown.
    """
    image = image.detach().cpu()
    if image.ndim == 2:
        image = image[None]
    if image.ndim == 4:
        image = image[:, image.shape[1] // 2]
    count = len(image)
    channels = [0, 0, 0] if count < 3 else [count // 6, count // 2, 5 * count // 6]
    if image.dtype == torch.uint8:
        return image[channels]
    image = _in_display_range(image.float()[channels].nan_to_num(0, 0, 0))
    return (image.clamp(0, 1) * 255).round().to(torch.uint8)


def _in_display_range(image: Tensor) -> Tensor:
    """Scaled so that what should be visible lies in 0–1."""
    low, high = image.min(), image.max()
    if high > _MAX_UNSTRETCHED:
        # A few hot pixels would leave all else black.
        robust_low, robust_high = _range_without_outliers(image)
        if 0 < _OUTLIER_RANGE_RATIO * (robust_high - robust_low) < high - low:
            return (image - robust_low) / (robust_high - robust_low)
    if low < _MIN_UNSTRETCHED or high > _MAX_UNSTRETCHED or high < _MIN_VISIBLE:
        return (image - low) / (high - low).clamp(min=1e-30)
    return image


def _range_without_outliers(image: Tensor) -> tuple[Tensor, Tensor]:
    # An odd stride does not fall into step with an even width.
    stride = (image.numel() // _OUTLIER_SAMPLES) | 1
    sample = image.flatten()[::stride].sort().values
    outliers = len(sample) // _OUTLIER_ONE_IN
    return sample[outliers], sample[-1 - outliers]


def stretched(values: Tensor) -> Tensor:
    """A field or an embedding, `(H,W)` or `(C,H,W)`: its first three channels, each at full range.

    Values on the nodes of a general graph, `(N,)`, are drawn as a strip.
    """
    values = values.detach().cpu().float()
    if values.ndim == 1:
        values = values.expand(_STRIP_HEIGHT, -1)
    if values.ndim == 2:
        values = values[None]
    values = values[:3]
    values = values - values.amin((1, 2), keepdim=True)
    values = values / values.amax((1, 2), keepdim=True).clamp(min=1e-30)
    return to_rgb(values[[0, 1, 1]] if len(values) == 2 else values)


def colorize(labels: Tensor) -> Tensor:
    """A label map `(H,W)` or `(D,H,W)` in the colours of `palette`. Nodata, at −1, is chequered."""
    pixels = np.array(_colored(_label_plane(labels)))
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous()


def overlay(image: Tensor, labels: Tensor, *, opacity: float = _OVERLAY_OPACITY) -> Tensor:
    """The picture tinted by its labels, with each region outlined in its own colour."""
    return overlaid(image, labels, opacity).contiguous()


def overlaid(image: Tensor, labels: Tensor, opacity: float = _OVERLAY_OPACITY) -> Tensor:
    """`overlay` with its channels last in memory, as a video encoder wants them."""
    plane = _label_plane(labels)
    is_rgb = image.dtype == torch.uint8 and image.shape[:-2] == (3,)
    rgb = image if is_rgb else to_rgb(image)
    pixels = rgb.permute(1, 2, 0).contiguous().numpy(force=True)
    colors = np.asarray(_colored(plane))
    blend = _blended(pixels, colors, opacity)
    opaque = np.flatnonzero(_outlines_and_nodata(plane))
    blend.reshape(-1, 3)[opaque] = colors.reshape(-1, 3)[opaque]
    return torch.from_numpy(blend).permute(2, 0, 1)


def outlined(image: Tensor, labels: Tensor) -> Tensor:
    """The picture, stretched, with the rim of each object in its own colour. 0 is the background."""
    plane = _label_plane(labels)
    padded = np.pad(plane, 1, mode="edge")
    neighbors = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    is_rim = np.logical_or.reduce([plane != neighbor for neighbor in neighbors]) & (plane > 0)
    shown = image if len(image) == 3 else image.float().mean(0, keepdim=True)
    rgb = to_rgb(_by_its_range(shown.float()))
    return colorize(labels).where(torch.from_numpy(is_rim), rgb)


def _by_its_range(image: Tensor) -> Tensor:
    low, high = _range_without_outliers(image)
    return ((image - low) / (high - low).clamp(min=1e-30)).clamp(0, 1)


def _blended(pixels: _Array, colors: _Array, opacity: float) -> _Array:
    """In fixed point, with 8 bits for the weights."""
    weight = round(256 * opacity)
    blend = np.empty_like(pixels)
    for top in range(0, len(blend), _BLEND_ROWS):
        rows = slice(top, top + _BLEND_ROWS)
        mixed: _Array = pixels[rows] * np.uint16(256 - weight) + colors[rows] * np.uint16(weight)
        blend[rows] = (mixed + 128) >> 8
    return blend


def _outlines_and_nodata(labels: _Array) -> _Array:
    mask = labels == -1
    mask[1:] |= labels[1:] != labels[:-1]
    mask[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return mask


def _colored(labels: _Array) -> Image.Image:
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(PALETTE_BYTES)
    image = image.convert("RGB")
    missing = labels == -1
    if missing.any():
        rows, columns = (np.arange(length) // _CHECKER_SIZE for length in labels.shape)
        checkers = np.where((rows[:, None] + columns) % 2, np.uint8(200), np.uint8(150))
        image.paste(Image.fromarray(checkers), mask=Image.fromarray(missing))
    return image


def _label_plane(labels: Tensor) -> _Array:
    """`(H,W)` integers: the map itself, a volume's middle slice, or a graph's nodes as a strip."""
    labels = labels.detach().cpu()
    labels = labels.view(torch.uint8) if labels.dtype == torch.bool else labels.long()
    if labels.ndim == 1:
        labels = labels.expand(_STRIP_HEIGHT, -1)
    if labels.ndim == 3:
        labels = labels[len(labels) // 2]
    return labels.numpy()
