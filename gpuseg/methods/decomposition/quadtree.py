"""The five steps of section 2.5, on all blocks of all pictures at once, a level at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.decomposition import blocks, defaults, fits
from gpuseg.methods.decomposition.fitting import Fitting, SmoothModel
from gpuseg.ops.color import brightness
from gpuseg.runtime.constants import constant

# BT.601: a row each for Y, Cb and Cr.
_TO_YCBCR = ((0.299, 0.587, 0.114), (-0.1686, -0.3311, 0.4997), (0.4998, -0.4185, -0.0813))


class Level(NamedTuple):
    """The blocks that are still to be fitted at one level of the tree.

    Attributes:
        side: Their side in pixels.
        positions: The sample, row and column of each.
        values: Their sampled pixels, `(N, C, sampled_side²)`.
        basis: The atoms at every pixel. `sampled_basis` has them at the sampled pixels.
        fit: Least squares on the sampled pixels.
    """

    side: int
    positions: tuple[Tensor, ...]
    values: Tensor
    sampled_side: int
    basis: Tensor
    sampled_basis: Tensor
    fit: fits.WeightedFit


class Histogram(NamedTuple):
    """Whole grey levels, and how often each of the 256 occurs along their last axis."""

    tones: Tensor
    counts: Tensor

    @classmethod
    def of(cls, luma: Tensor) -> "Histogram":
        tones = luma.round().clamp(0, 255).long()
        counts = luma.new_zeros(*luma.shape[:-1], 256)
        return cls(tones, counts.scatter_add_(-1, tones, torch.ones_like(luma)))


class FewColors(NamedTuple):
    """Which blocks are text on a plain colour, that colour's tone, and how many pixels have it."""

    found: Tensor
    background_tone: Tensor
    background_count: Tensor


# Lets a caller revise what step 3 has found.
Revision: TypeAlias = Callable[[FewColors, Histogram, Level], FewColors]


class _Shortcuts(NamedTuple):
    """The background's pixels, the blocks that hold no text, and those that need no robust fit."""

    inliers: Tensor
    is_textless: Tensor
    is_easy: Tensor


class _RobustFits(NamedTuple):
    """The background's pixels in all blocks; and for each robust fit, its sample and how it went."""

    inliers: Tensor
    samples: Tensor
    converged: Tensor
    iterations: Tensor


def smooth_model(
    image: Tensor,
    fitting: Fitting,
    revise: Revision | None = None,
    inlier_share: float = defaults.LEAST_INLIER_SHARE,
) -> SmoothModel:
    """Fit each block of a batch in grey levels, and split in four those that fit badly."""
    side = fitting.block
    height, width = image.shape[2:]
    image = blocks.padded(image, (side, side))
    background = torch.zeros_like(image)
    textless = torch.zeros_like(image[:, :1], dtype=torch.bool)
    pending = torch.ones_like(blocks.tiles(textless, (side, side))[..., 0, 0, 0])
    unconverged = image.new_zeros(len(image), dtype=torch.int64)
    iterations = torch.zeros_like(unconverged)

    while True:
        level = _pending_blocks(image, pending, side, fitting)
        with torch.no_grad():
            shortcuts = _shortcuts(level, fitting.threshold, revise)
            robust = _robust_fits(level, shortcuts, fitting)
        unconverged = unconverged.index_add(0, robust.samples, (~robust.converged).long())
        iterations = iterations.scatter_reduce(0, robust.samples, robust.iterations, "amax")
        coefficients = level.fit.of_inliers(level.values, robust.inliers)

        is_last = side % 2 == 1 or side < 2 * defaults.SMALLEST_BLOCK
        is_pending = pending[level.positions]
        fits_well = _explained_share(level, coefficients, fitting.threshold) > inlier_share
        is_done = is_pending & (shortcuts.is_easy | fits_well | is_last)
        _write_blocks(background, textless, level, coefficients, shortcuts.is_textless, is_done)
        pending[level.positions] = is_pending & ~is_done

        if is_last or (checks.readable(pending) and not pending.any()):
            model = SmoothModel(background, textless, unconverged == 0, iterations)
            return model.cropped(height, width)
        pending = pending.repeat_interleave(2, 1).repeat_interleave(2, 2)
        side //= 2


def foreground(image: Tensor, model: SmoothModel, threshold: float) -> Tensor:
    """The mask `(B, 1, H, W)` of what the model does not explain."""
    return (_largest_error(image - model.background)[:, None] >= threshold) & ~model.textless


def _pending_blocks(image: Tensor, pending: Tensor, side: int, fitting: Fitting) -> Level:
    shape = (side, side)
    positions = _true_indices(pending)
    stride = fitting.stride(side)
    sampled = slice(stride // 2, None, stride)
    values = blocks.tiles(image, shape)[..., sampled, sampled][positions]
    basis = fitting.rows(side, image)
    sampled_basis = basis.unflatten(1, shape)[..., sampled, sampled].flatten(1)
    return Level(
        side=side,
        positions=positions,
        values=values.flatten(2),
        sampled_side=values.shape[2],
        basis=basis,
        sampled_basis=sampled_basis,
        fit=fits.WeightedFit(sampled_basis),
    )


def _shortcuts(level: Level, threshold: float, revise: Revision | None) -> _Shortcuts:
    """Steps 1 to 3: flat blocks, smooth blocks, and text on a plain colour."""
    values, basis = level.values, level.sampled_basis
    # In colour, or text of the background's own luminance would never reach the chroma check.
    variance = _largest_error(values - values.mean(2, keepdim=True)).square().mean(1)
    is_flat = variance < defaults.FLAT_DEVIATION**2

    residual = values - values @ level.fit.inverse @ basis
    is_smooth = _largest_error(residual).amax(1) < threshold

    luma = brightness(values, 1)
    histogram = Histogram.of(luma)
    few_colors = _few_colors(luma, histogram)
    if revise is not None:
        few_colors = revise(few_colors, histogram, level)
    is_plain_text = few_colors.found & ~is_smooth

    has_background_tone = histogram.tones == few_colors.background_tone[:, None]
    inliers = has_background_tone | ~is_plain_text[:, None]
    is_textless = is_flat | is_smooth
    return _Shortcuts(inliers, is_textless, is_easy=is_textless | is_plain_text)


def _few_colors(luma: Tensor, histogram: Histogram) -> FewColors:
    """Step 3. The commonest tone is the background."""
    count, tone = histogram.counts.max(1)
    has_few = (histogram.counts > 0).sum(1) < defaults.FEW_COLORS
    has_contrast = luma.amax(1) - luma.amin(1) > defaults.FEW_COLORS_RANGE
    return FewColors(has_few & has_contrast, tone, count)


def _robust_fits(level: Level, shortcuts: _Shortcuts, fitting: Fitting) -> _RobustFits:
    """Step 4: a robust fit to the luma of the other blocks, and then a check of the chroma."""
    hard = _true_indices(~shortcuts.is_easy)
    luma = brightness(level.values[hard], 1)
    fit = fitting.fit(luma, level.sampled_basis, level.sampled_side)
    explained = fitting.inliers(luma, level.sampled_basis, fit)

    inliers = shortcuts.inliers
    # Where values may not be read, `hard` lists the easy blocks too.
    inliers[hard] = explained.where(~shortcuts.is_easy[hard][:, None], inliers[hard])
    if level.values.shape[1] > 1:
        inliers &= _chroma_inliers(level, inliers, fitting.threshold)
    samples, _, _ = level.positions
    return _RobustFits(inliers, samples[hard], fit.converged, fit.iterations)


def _chroma_inliers(level: Level, inliers: Tensor, threshold: float) -> Tensor:
    """Only the worst pixels are rejected, since they bend the fit that finds them."""
    values, basis = level.values, level.sampled_basis
    errors = _largest_error(values - level.fit.of_inliers(values, inliers) @ basis)
    worst = (errors * inliers).amax(1, keepdim=True)
    return errors < (worst / 2).clamp(min=threshold)


def _explained_share(level: Level, coefficients: Tensor, threshold: float) -> Tensor:
    """Of each block. Step 5 splits those that have too little."""
    errors = _largest_error(level.values - coefficients @ level.sampled_basis)
    return (errors < threshold).float().mean(1)


def _write_blocks(
    background: Tensor,
    textless: Tensor,
    level: Level,
    coefficients: Tensor,
    is_textless: Tensor,
    is_done: Tensor,
) -> None:
    """Write the finished blocks into the two pictures."""
    shape = (level.side, level.side)
    done = _true_indices(is_done)
    places = tuple(axis[done] for axis in level.positions)

    def write(picture: Tensor, values: Tensor) -> None:
        tiles = blocks.tiles(picture, shape)
        if not checks.readable(is_done):
            values = values.where(is_done[:, None, None, None], tiles[places])
        tiles[places] = values

    write(background, (coefficients[done] @ level.basis).unflatten(2, shape))
    write(textless, is_textless[done][:, None, None, None])


def _largest_error(errors: Tensor) -> Tensor:
    """The largest of |ΔY|, |ΔCb| and |ΔCr|; or for other channels than RGB, of those."""
    if errors.shape[1] != 3:
        return errors.abs().amax(1)
    converted = constant(_TO_YCBCR, errors.dtype, errors.device) @ errors.flatten(2)
    return converted.abs().amax(1).unflatten(1, errors.shape[2:])


def _true_indices(mask: Tensor) -> tuple[Tensor, ...]:
    """The indices of the true elements, or of all if values may not be read."""
    if checks.readable(mask):
        return mask.nonzero(as_tuple=True)
    ranges = (torch.arange(length, device=mask.device) for length in mask.shape)
    return tuple(index.flatten() for index in torch.meshgrid(*ranges, indexing="ij"))
