"""A scan's paper without its ink: interpolated, or from robust fits to overlapping blocks."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.methods.decomposition import fits
from gpuseg.methods.decomposition.fitting import Fitting, SmoothModel
from gpuseg.ops import nodata, resize
from gpuseg.ops.color import brightness
from gpuseg.ops.convolution import extended_index
from gpuseg.ops.morphology import dilated
from gpuseg.pipelines.text import defaults


def interpolate_paper(levels: Tensor, mask: Tensor) -> SmoothModel:
    """From the bare paper round the ink. It takes no steps."""
    iterations = levels.new_zeros(len(levels), dtype=torch.int64)
    return SmoothModel(
        background=nodata.filled(levels, ~dilated(mask, defaults.CLEAR_RADIUS)),
        textless=levels.new_zeros((), dtype=torch.bool),
        converged=iterations == 0,
        iterations=iterations,
    )


def fit_paper(levels: Tensor, fitting: Fitting) -> SmoothModel:
    """Fits to blocks that overlap by half, blended by sin² so that no seam shows."""
    stride = fitting.stride(fitting.block)
    hop = max(fitting.block // stride // 2, 1)
    side = 2 * hop
    samples = levels[..., ::stride, ::stride]
    height, width = samples.shape[2:]
    padded = _mirrored(samples, hop)
    windows = padded.unfold(2, side, hop).unfold(3, side, hop).permute(0, 2, 3, 1, 4, 5)
    values = windows.flatten(4).flatten(0, 2)
    basis = fitting.rows(side, levels)

    with torch.no_grad():
        luma = brightness(values, 1)
        fit = fitting.fit(luma, basis, side)
        inliers = fitting.inliers(luma, basis, fit)
    fitted = (fits.WeightedFit(basis).of_inliers(values, inliers) @ basis).view(windows.shape)
    blended = _overlap_add(fitted, padded.shape[2:])[..., hop : hop + height, hop : hop + width]

    per_sample = windows.shape[1] * windows.shape[2]
    return SmoothModel(
        background=resize.linear(blended, levels.shape[2:]),
        textless=levels.new_zeros((), dtype=torch.bool),
        converged=fit.converged.view(-1, per_sample).all(1),
        iterations=fit.iterations.view(-1, per_sample).amax(1),
    )


def match_paper(levels: Tensor, model: Tensor, mask: Tensor) -> Tensor:
    """The model, moved to meet the paper round the ink. It is stiff, and would fill in off-tone."""
    cell = (defaults.PAPER_CELL, defaults.PAPER_CELL)
    bare = (~dilated(mask, 1)).to(levels)
    offset = resize.block_mean((levels - model) * bare, cell)
    share = resize.block_mean(bare, cell)
    return model + resize.linear(offset / (share + 0.01), levels.shape[2:])


def _mirrored(image: Tensor, hop: int) -> Tensor:
    """Extended by `hop` on all sides, and further up to a whole number of hops."""
    for axis in (2, 3):
        length = image.shape[axis]
        after = hop + -length % hop
        image = image.index_select(axis, extended_index(length, hop, after, False, image))
    return image


def _overlap_add(windows: Tensor, shape: torch.Size) -> Tensor:
    """A picture of `shape` from windows `(B, rows, columns, C, side, side)` that overlap by half."""
    side = windows.shape[-1]
    taper = torch.sin((torch.arange(side).to(windows) + 0.5) * (torch.pi / side)).square()
    tapered = windows * (taper[:, None] * taper)
    return functional.fold(tapered.flatten(3).flatten(1, 2).mT, shape, side, stride=side // 2)
