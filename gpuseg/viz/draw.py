"""One picture or label map as RGB. Of a volume, the middle slice is drawn."""

import colorsys
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

_GOLDEN = 0.6180339887
_STRIP, _SQUARE, _BAND = 24, 6, 16


def palette(count: int) -> Tensor:
    """`count` colours as uint8 `(count, 3)`: near-black, then hues far from their neighbours."""
    colors = [(0.1, 0.1, 0.16)] + [
        colorsys.hsv_to_rgb((0.08 + i * _GOLDEN) % 1, (0.8, 0.6, 0.9)[i % 3], (1, 0.85)[i // 3 % 2])
        for i in range(count - 1)
    ]
    return (torch.tensor(colors[:count]) * 255).round().to(torch.uint8)


def to_rgb(image: Tensor) -> Tensor:
    """`(H,W)`, `(C,H,W)` or `(C,D,H,W)` for display.

    uint8 and values about 0–1 are shown as they are, and others are stretched. Of more than three
    channels, three evenly spaced ones are shown.
    """
    image = image.detach().cpu()
    image = image[None] if image.ndim == 2 else image
    image = image[:, image.shape[1] // 2] if image.ndim == 4 else image
    count = len(image)
    shown = [0, 0, 0] if count < 3 else [count // 6, count // 2, 5 * count // 6]
    if image.dtype == torch.uint8:
        return image[shown]
    image = image.float()[shown].nan_to_num(0, 0, 0)
    low, high = image.min(), image.max()
    if high > 2:  # A few hot pixels would leave all else black.
        some = image.flatten()[:: image.numel() // 50_000 | 1].sort().values
        least, most = some[len(some) // 500], some[-1 - len(some) // 500]
        if 0 < 3 * (most - least) < high - low:
            image, low, high = (image - least) / (most - least), torch.tensor(0), torch.tensor(1)
    if low < -0.5 or high > 2 or high < 0.1:
        image = (image - low) / (high - low).clamp(min=1e-30)
    return (image.clamp(0, 1) * 255).round().to(torch.uint8)


def stretched(values: Tensor) -> Tensor:
    """A field or an embedding, `(H,W)` or `(C,H,W)`: its first three channels, each at full range.

    Values on the nodes of a general graph, `(N,)`, are drawn as a strip.
    """
    values = values.detach().cpu().float()
    values = values.expand(_STRIP, -1) if values.ndim == 1 else values
    values = (values[None] if values.ndim == 2 else values)[:3]
    values = values - values.amin((1, 2), keepdim=True)
    values = values / values.amax((1, 2), keepdim=True).clamp(min=1e-30)
    return to_rgb(values[[0, 1, 1]] if len(values) == 2 else values)


def colorize(labels: Tensor) -> Tensor:
    """A label map `(H,W)` or `(D,H,W)` in the colours of `palette`. Gaps, at −1, are chequered."""
    return torch.from_numpy(np.array(_colored(_slice(labels)))).permute(2, 0, 1).contiguous()


def overlay(image: Tensor, labels: Tensor, *, opacity: float = 0.35) -> Tensor:
    """The picture tinted by its labels, with each region outlined in its own colour."""
    return overlaid(image, labels, opacity).contiguous()


def overlaid(image: Tensor, labels: Tensor, opacity: float = 0.35) -> Tensor:
    """`overlay` with its channels last in memory. It is blended in bands, which stay in cache."""
    numbers = _slice(labels)
    outline = numbers == -1
    outline[1:] |= numbers[1:] != numbers[:-1]
    outline[:, 1:] |= numbers[:, 1:] != numbers[:, :-1]
    is_rgb = image.dtype == torch.uint8 and image.shape[:-2] == (3,)
    pixels = (image if is_rgb else to_rgb(image)).permute(1, 2, 0).contiguous().numpy(force=True)
    colors, share = np.asarray(_colored(numbers)), round(256 * opacity)
    blend = np.empty_like(pixels)
    for top in range(0, len(blend), _BAND):
        rows = slice(top, top + _BAND)
        mixed = pixels[rows] * np.uint16(256 - share) + colors[rows] * np.uint16(share)
        blend[rows] = (mixed + 128) >> 8
    places = np.flatnonzero(outline)
    blend.reshape(-1, 3)[places] = colors.reshape(-1, 3)[places]
    return torch.from_numpy(blend).permute(2, 0, 1)


def _colored(labels: np.ndarray[Any, Any]) -> Image.Image:
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(_PALETTE)
    image = image.convert("RGB")
    if (missing := labels == -1).any():
        y, x = (np.arange(length) // _SQUARE for length in labels.shape)
        squares = (150 + 50 * ((y[:, None] + x) % 2)).astype(np.uint8)
        image.paste(Image.fromarray(squares), mask=Image.fromarray(missing))
    return image


def _slice(labels: Tensor) -> np.ndarray[Any, Any]:
    labels = labels.detach().cpu()
    labels = labels.view(torch.uint8) if labels.dtype == torch.bool else labels.long()
    labels = labels.expand(_STRIP, -1) if labels.ndim == 1 else labels
    return (labels[len(labels) // 2] if labels.ndim == 3 else labels).numpy()


_PALETTE = palette(256).numpy().tobytes()
