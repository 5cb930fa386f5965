"""The five steps of section 2.5, on all blocks of all pictures at once, a level at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.decomposition import bases, blocks, fits
from gpuseg.ops.color import brightness

# ε₁, T₁, R and ε₂ of Table 2.1.
_FLAT, _FEW_COLORS, _RANGE, _ENOUGH = 3.0, 10, 50.0, 0.5
_SMALLEST = 8


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """How to fit one block. `samples` is the most pixels along its side to look at."""

    method: fits.Method
    basis: bases.Basis
    atoms: int
    block: int
    threshold: float
    samples: int
    seed: int
    tol: float
    max_iter: int

    def rows(self, size: int, like: Tensor) -> Tensor:
        return bases.rows(self.basis, max(1, min(self.atoms, size**2 // 4)), (size, size), like)

    def fit(self, values: Tensor, basis: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """Coefficients for blocks `(N, side²)`, whether each fit converged, and its steps."""
        once = values.new_ones(len(values), dtype=torch.int64)
        if self.method == "lsf":
            return values @ fits.pseudo_inverse(basis), once > 0, once
        if self.method == "ransac":
            return fits.ransac(values, basis, self.threshold, self.seed), once > 0, once
        if self.method == "lad":
            problem = fits.least_deviation(values, basis)
        else:
            problem = fits.sparse_decomposition(values, basis, (side, side))
        state, converged, iterations = fits.minimize(problem, tol=self.tol, max_iter=self.max_iter)
        return state.coefficients, converged, iterations


class Model(NamedTuple):
    """The smooth background in grey levels, where a shortcut found no text, and how the fits went."""

    background: Tensor
    plain: Tensor
    converged: Tensor
    iterations: Tensor


def where(mask: Tensor) -> tuple[Tensor, ...]:
    """The indices of the true elements, or of all if values may not be read."""
    if checks.readable(mask):
        return mask.nonzero(as_tuple=True)
    ranges = (torch.arange(length, device=mask.device) for length in mask.shape)
    return tuple(index.flatten() for index in torch.meshgrid(*ranges, indexing="ij"))


def luma_and_chroma(errors: Tensor) -> Tensor:
    """The largest of |ΔY|, |ΔCb| and |ΔCr|, or for other channels than RGB, of those."""
    if errors.shape[1] != 3:
        return errors.abs().amax(1)
    luma = brightness(errors, 1)
    return (
        luma.abs()
        .maximum((0.564 * (errors[:, 2] - luma)).abs())
        .maximum((0.713 * (errors[:, 0] - luma)).abs())
    )


def smooth_model(levels: Tensor, fitting: Fitting, *, antialiased: bool) -> Model:
    """Fit each block, and split in four those in which the fit leaves out half the pixels.

    `antialiased` widens the few-colour shortcut to blocks in which one tone prevails.
    """
    size, (height, width) = fitting.block, levels.shape[2:]
    levels = blocks.padded(levels, (size, size))
    background, plain = torch.zeros_like(levels), torch.zeros_like(levels[:, :1], dtype=torch.bool)
    waiting = torch.ones_like(blocks.tiles(plain, (size, size))[..., 0, 0, 0])
    short, iterations = (levels.new_zeros(len(levels), dtype=torch.int64) for _ in range(2))
    grounds = _prevailing_tones(levels.detach(), size) if antialiased else None
    while True:
        shape, index, last = (size, size), where(waiting), size % 2 or size < 2 * _SMALLEST
        stride = -(-size // fitting.samples)
        seen = (..., slice(stride // 2, None, stride), slice(stride // 2, None, stride))
        values, basis = blocks.tiles(levels, shape)[seen][index], fitting.rows(size, levels)
        side, values, sampled = (
            values.shape[2],
            values.flatten(2),
            basis.unflatten(1, shape)[seen].flatten(1),
        )

        with torch.no_grad():
            inliers, is_plain, is_easy = _shortcuts(
                values,
                sampled,
                fitting.threshold,
                None if grounds is None else grounds[index],
            )
            hard = where(~is_easy)
            luma = brightness(values[hard], 1)
            coefficients, converged, steps = fitting.fit(luma, sampled, side)
            fitted = (luma - coefficients @ sampled).abs() < fitting.threshold
            inliers[hard] = fitted.where(~is_easy[hard][:, None], inliers[hard])
            short = short.index_add(0, index[0][hard], (~converged).long())
            iterations = iterations.scatter_reduce(0, index[0][hard], steps, "amax")
            if values.shape[1] > 1:
                inliers &= _chroma_inliers(values, sampled, inliers, fitting.threshold)
        # Where nothing fits, all pixels count a little, so that the model stays in range.
        coefficients = fits.refit(values, sampled, inliers.to(values) + 1e-6)

        active = waiting[index]
        share = (
            (luma_and_chroma(values - coefficients @ sampled) < fitting.threshold).float().mean(1)
        )
        done = active & (is_easy | (share > _ENOUGH) | bool(last))
        keep = where(done)
        place = tuple(axis[keep] for axis in index)
        for canvas, new in (
            (background, (coefficients[keep] @ basis).unflatten(2, shape)),
            (plain, is_plain[keep][:, None, None, None]),
        ):
            view = blocks.tiles(canvas, shape)
            view[place] = (
                new if checks.readable(done) else new.where(done[:, None, None, None], view[place])
            )
        waiting[index] = active & ~done
        if last or (checks.readable(waiting) and not waiting.any()):
            crop = (..., slice(height), slice(width))
            return Model(background[crop], plain[crop], short == 0, iterations)
        waiting, size = _quartered(waiting), size // 2
        grounds = None if grounds is None else _quartered(grounds)


def _chroma_inliers(values: Tensor, basis: Tensor, inliers: Tensor, threshold: float) -> Tensor:
    """Step 4's check. Only the worst go at first, since they bend the fit that finds them."""
    errors = luma_and_chroma(values - fits.refit(values, basis, inliers.to(values) + 1e-6) @ basis)
    return errors < ((errors * inliers).amax(1, keepdim=True) / 2).clamp(min=threshold)


def _quartered(per_block: Tensor) -> Tensor:
    return per_block.repeat_interleave(2, 1).repeat_interleave(2, 2)


def _tally(luma: Tensor) -> tuple[Tensor, Tensor]:
    """Whole grey levels, and how often each occurs along the last axis."""
    tones = luma.round().clamp(0, 255).long()
    return tones, luma.new_zeros(*luma.shape[:-1], 256).scatter_add_(
        -1, tones, torch.ones_like(luma)
    )


def _prevailing_tones(levels: Tensor, size: int) -> Tensor:
    """The commonest tone in each block together with its eight neighbours."""
    counts = _tally(brightness(blocks.tiles(levels, (size, size))[..., ::4, ::4], 3).flatten(3))[1]
    return torch.nn.functional.avg_pool2d(counts.permute(0, 3, 1, 2), 3, 1, 1).argmax(1)


def _shortcuts(
    values: Tensor, basis: Tensor, threshold: float, grounds: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Steps 1 to 3: the background's pixels, which blocks hold no text, and which need no fit."""
    # In colour, or text of the background's own luminance would never reach the chroma check.
    flat = luma_and_chroma(values - values.mean(2, keepdim=True)).square().mean(1) < _FLAT**2
    smooth = (
        luma_and_chroma(values - values @ fits.pseudo_inverse(basis) @ basis).amax(1) < threshold
    )
    luma = brightness(values, 1)
    tones, counts = _tally(luma)
    most, ground = counts.max(1)
    few = ((counts > 0).sum(1) < _FEW_COLORS) & (luma.amax(1) - luma.amin(1) > _RANGE)
    if grounds is not None:
        few |= most > _ENOUGH * luma.shape[1]
        # A bold letter may fill most of a block, but not of its surroundings.
        ground = grounds.where(counts.gather(1, grounds[:, None])[:, 0] > most / 4, ground)
    few &= ~smooth
    return (tones == ground[:, None]) | ~few[:, None], flat | smooth, flat | smooth | few
