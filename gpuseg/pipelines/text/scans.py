"""Tell a scan from a screen, by some patches of its strongest thin detail.

A scan has strokes on grainy paper. Noise makes a screen grainy too, but leaves its edges sharp, and
has no more weight at a coarse scale than at a fine one.
"""

import math
from typing import NamedTuple

from torch import Tensor

from gpuseg.core import notes
from gpuseg.methods.decomposition import blocks
from gpuseg.ops import resize
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text import defaults, tones
from gpuseg.runtime.deterministic import median

NOTE_KIND = "scan"

# The median size of second differences along both axes, for white noise of σ = 1.
_NOISE_GAIN = 6 * 0.675


class Evidence(NamedTuple):
    """What the patches show.

    Attributes:
        skew: How far their detail is all dark or all light. Text has 1, and a photograph far less.
        sharpness: The share of an edge that is crossed in one pixel.
        grain: Grey levels: the σ of white noise that varies as much as the background does over 4 pixels.
        mottle: The same over 8 pixels.
    """

    skew: float
    sharpness: float
    grain: float
    mottle: float


def is_scan(levels: Tensor) -> bool:
    """For one sample in grey levels. In doubt it is a screen."""
    found = measure_evidence(levels)
    if found.skew < defaults.SCAN_SKEW:
        return False
    if found.sharpness < defaults.SCAN_SHARPNESS:
        return found.grain > defaults.SOFT_SCAN_GRAIN
    is_mottled = found.mottle > defaults.SCAN_MOTTLE * found.grain
    return is_mottled and found.grain > defaults.SHARP_SCAN_GRAIN


def note_scans(is_scan: list[bool]) -> None:
    """Tell the user which samples of a batch were taken for scans."""
    indices = [str(index) for index, found in enumerate(is_scan) if found]
    if not indices:
        return
    which = "the picture" if len(is_scan) == 1 else f"sample {', '.join(indices)} of the batch"
    notes.record(
        NOTE_KIND,
        f'{which} has strokes on grainy paper, so the preset "document" is used. '
        'To choose, pass preset="screen" or "document", or --preset',
    )


def measure_evidence(levels: Tensor) -> Evidence:
    luma = _strongest_patches(tones.luma(levels))
    background = median(luma[..., ::2, ::2].flatten(1), 1).view(-1, 1, 1, 1)
    detail = tones.thin_detail(tones.as_bytes(luma), background, defaults.POLARITY_RADIUS)
    detail = gaussian(detail, defaults.FIRST_BLUR)
    energy = detail * detail.abs()
    skews = energy.sum((1, 2, 3)).abs() / energy.abs().sum((1, 2, 3)).clamp(min=1)

    is_ink = detail.abs() > defaults.CLEAR_OF_INK * _middle(_peaks(detail.abs()))
    near_ink = dilated(is_ink, 1)
    down = _peaks(luma.diff(dim=2).abs() * near_ink[:, :, 1:])
    across = _peaks(luma.diff(dim=3).abs() * near_ink[..., 1:])
    steps = down.maximum(across)
    edges = _peaks(tones.local_range(luma, defaults.EDGE_RADIUS) * near_ink).clamp(min=1)

    # A flat surround says nothing of the paper, so only the background round the ink counts.
    clear = (dilated(is_ink, defaults.POLARITY_RADIUS) & ~near_ink).to(luma)
    grain, mottle = (_background_deviation(luma, clear, side) for side in (4, 8))
    return Evidence(_middle(skews), _middle(steps / edges), grain, mottle)


def _strongest_patches(luma: Tensor) -> Tensor:
    """`(N, 1, side, side)`, spread over the picture. The edge of a border or a panel is not thin."""
    side = defaults.PATCH
    # Only a small picture is mirrored, since that turns a narrow border into a sharp line.
    height, width = (max(side, length - length % side) for length in luma.shape[2:])
    luma = blocks.padded(luma[..., :height, :width], (side, side))
    small = tones.as_bytes(luma[..., ::2, ::2])
    radius = defaults.POLARITY_RADIUS // 2
    dark = tones.closing_past_rim(small, radius) - small
    light = small - tones.opening_past_rim(small, radius)
    contrast = blocks.tiles(dark.maximum(light), (side // 2, side // 2))[0].amax((2, 3, 4))

    strongest = contrast.flatten().topk(math.ceil(defaults.STRONGEST_SHARE * contrast.numel()))
    rows, columns = (contrast >= strongest.values[-1] // 2).nonzero(as_tuple=True)
    step = math.ceil(len(rows) / defaults.MOST_PATCHES)
    return blocks.tiles(luma, (side, side))[0, rows[::step], columns[::step]]


def _background_deviation(luma: Tensor, clear: Tensor, side: int) -> float:
    """From the means of the `clear` pixels in cells of that side. A smooth ramp has none."""
    share = resize.block_mean(clear, (side, side))
    means = resize.block_mean(luma * clear, (side, side)) / share.clamp(min=1e-3)
    inner = (..., slice(1, -1), slice(1, -1))
    deviations = means.diff(n=2, dim=2).diff(n=2, dim=3).abs() * share[inner].sqrt()
    is_measured = ~dilated(share < defaults.LEAST_CLEAR_SHARE, 1)[inner]
    return side * _middle(deviations[is_measured]) / _NOISE_GAIN


def _peaks(patches: Tensor) -> Tensor:
    return patches.amax((1, 2, 3))


def _middle(values: Tensor) -> float:
    """The median, or 0 of nothing."""
    return float(values.median()) if len(values) else 0.0
