"""Which pixels belong to some object. Each function takes one sample, `(1, 1, *space)`."""

import math

from torch import Tensor
from torch.nn import functional

from gpuseg.ops import nodata, resize
from gpuseg.ops.filters import gaussian
from gpuseg.ops.grid import Grid
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.ops.noise import noise_level
from gpuseg.ops.selection import ranked
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.instances import defaults

# Statistics are taken from about this many pixels.
_SAMPLES = 1 << 15


def as_planes(image: Tensor) -> Tensor:
    """A picture, or the slices of a volume as a batch."""
    return image.reshape(-1, 1, *image.shape[-2:])


def without_background(brightness: Tensor, valid: Tensor | None, radius: float) -> Tensor:
    """How far each pixel is above the smooth light round the objects. It is 0 on average between them."""
    cell = max(2, round(radius / 2))
    reach = round(defaults.BACKGROUND_REACH * radius / cell)
    planes = as_planes(brightness)
    cells = resize.block_mean(planes, [min(cell, side) for side in planes.shape[2:]])
    # The rim is repeated, or light that rises towards it would be taken for an object.
    padded = functional.pad(cells, (reach,) * 4, mode="replicate")
    opening = dilated(eroded(padded, reach), reach)
    # A blur alone would leave a line along the bright side of a step, such as a frame's edge.
    light = gaussian(opening, reach / 2).maximum(dilated(opening, 1))
    light = light[..., reach:-reach, reach:-reach]
    excess = brightness - resize.linear(light, planes.shape[2:]).view(brightness.shape)

    # An opening lies under the noise, and not in its middle.
    sample = pixel_sample(excess, valid)
    between = sample[sample <= _otsu_level(sample)]
    return excess.sub_(ranked(between, len(between) // 2))


def find_foreground(excess: Tensor, valid: Tensor | None, radius: float, grid: Grid) -> Tensor:
    """What stands out in the whole picture, and is inside the edge of the brightest thing nearby."""
    soft = gaussian(excess, defaults.OUTLINE_BLUR * radius, scales=grid.scales)
    level = defaults.OTSU_SHARE * _otsu_level(pixel_sample(soft, valid))
    peaks = gaussian(excess, defaults.PEAK_BLUR * radius, scales=grid.scales)
    peaks = _greatest_nearby(peaks, [round(defaults.PEAK_REACH * radius * x) for x in grid.scales])
    return nodata.zeroed(soft > peaks.mul_(defaults.EDGE_SHARE).clamp_(min=level), valid)


def pixel_sample(image: Tensor, valid: Tensor | None) -> Tensor:
    """Evenly spaced valid pixels, `(N,)`. The step shares no factor with the width, to meet every column."""
    pixels = nodata.only_valid(image.flatten(2), valid).flatten()
    step = max(1, len(pixels) // _SAMPLES)
    while math.gcd(step, image.shape[-1]) > 1:
        step += 1
    return pixels[::step].contiguous()


def without_extremes(brightness: Tensor, valid: Tensor | None) -> Tensor:
    """Clipped, so that a speck of dust counts for no more than an object."""
    return brightness.clamp(*_usual_range(pixel_sample(brightness, valid)))


def _usual_range(sample: Tensor) -> tuple[float, float]:
    extreme = int(defaults.EXTREME_SHARE * len(sample))
    return float(ranked(sample, extreme)), float(ranked(sample, len(sample) - 1 - extreme))


def _otsu_level(sample: Tensor) -> float:
    """On a square root, which keeps the brightest objects from setting it."""
    _, top = _usual_range(sample)
    if top <= 0:
        return 0
    offset = defaults.ROOT_OFFSET
    roots = ((sample[None] / top).clamp_(0, 1) + offset).div_(1 + offset).sqrt_()
    return top * (float(otsu(roots)) ** 2 * (1 + offset) - offset)


def _greatest_nearby(image: Tensor, radii: list[int]) -> Tensor:
    *depth, down, across = radii
    greatest = dilated(image, (down, across))
    if not depth:
        return greatest
    return dilated(greatest.flatten(3), (depth[0], 0)).view(image.shape)


def white_noise(brightness: Tensor, valid: Tensor | None) -> float:
    """Its deviation, from the median of second differences, which the objects hardly touch.

    Compression and enlarging smooth the noise, so it is also measured at half the size.
    """
    planes = as_planes(brightness)
    seen = None if valid is None else as_planes(valid)
    halved = None if seen is None else resize.halve(seen.to(planes)) == 1
    return max(_deviation(planes, seen), 2 * _deviation(resize.halve(planes), halved))


def _deviation(planes: Tensor, valid: Tensor | None) -> float:
    if min(planes.shape[2:]) < 3:
        return float(noise_level(planes, valid).mean())
    every = max(1, planes.numel() // _SAMPLES // 3)
    strips = planes[:, 0].unfold(1, 3, every)
    residual = strips.diff(n=2, dim=3).diff(n=2, dim=2).abs_()[..., 0]
    if valid is not None:
        residual = residual[valid[:, 0].unfold(1, 3, every).unfold(2, 3, 1).flatten(3).all(3)]
    if residual.numel() == 0:
        return 0
    # The filter multiplies the deviation by 6, and a normal's median size is 0.6745 of that.
    return float(ranked(residual.flatten(), residual.numel() // 2)) / (6 * 0.6745)
