"""Find strokes of paint, and their colours, in an RGBA picture."""

import colorsys
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array

Color: TypeAlias = tuple[int, int, int]

# In grey levels: colours nearer than this are one, which allows for JPEG's errors.
_ALIKE = 40
_MOST_COLORS = 64
# In a compressed picture, a stroke has at least this many pixels in one piece.
_CRUMB = 16
_TOO_MANY = (
    "it has too many colours to be scribbles; paint on a transparent layer, on a plain ground, "
    "or over a copy of the picture"
)


def find_strokes(
    pixels: Array, photograph: Array | None, *, lossy: bool
) -> tuple[Array, list[Color]]:
    """Marks `(H,W)` from 1, and their colours: round the hue circle from red, then greys."""
    rgb, alpha = pixels[..., :3].astype(np.int16), pixels[..., 3]
    if alpha.min() < alpha.max() or alpha.max() == 0:
        # Paint on a layer keeps its colour and fades in opacity, so it blends with nothing.
        painted, under = alpha > alpha.max() // 2, None
    else:
        ground = _commonest(rgb[::3, ::3].reshape(-1, 3))
        bases = [np.broadcast_to(ground, rgb.shape)]
        if photograph is not None and photograph.shape == rgb.shape:
            bases.insert(0, photograph.astype(np.int16))
        painted, under = min(
            ((_apart(rgb, base), base) for base in bases), key=lambda pair: pair[0].sum()
        )
        if painted.mean() > 0.5:  # No ground: every pixel is marked, but for black ones.
            painted, under = rgb.any(-1), None
            if np.sort(_tally(rgb.reshape(-1, 3))[1])[-_MOST_COLORS:].sum() < 0.8 * painted.size:
                raise InputError(_TOO_MANY)

    marks, colors = _separate(rgb, painted, under, lossy)
    order = sorted(range(len(colors)), key=lambda index: _hue_order(colors[index]))
    return np.argsort([-1, *order])[marks], [colors[index] for index in order]


def _separate(
    rgb: Array, painted: Array, under: Array | None, lossy: bool
) -> tuple[Array, list[Color]]:
    """Take the boldest colour with its soft edges, and repeat on what is left."""
    marks, left = np.zeros(painted.shape, np.int64), painted.copy()
    colors: list[Color] = []
    for _ in range(4 * _MOST_COLORS):
        if not left.any():
            return marks, colors
        values = rgb[left].astype(np.float32)
        base = values if under is None else under[left].astype(np.float32)
        boldness = np.abs(values - base).max(1)
        color = _commonest(rgb[left][boldness >= 0.7 * boldness.max()])
        path = color - base
        cover = np.ones(len(values))
        if under is not None:
            cover = (((values - base) * path).sum(1) / ((path**2).sum(1) + 1e-6)).clip(0, 1)
        blend, core, solid = np.zeros((3, *left.shape), bool)
        blend[left] = ~_apart(values, base + cover[:, None] * path)
        core[left], solid[left] = ~_apart(values, color), cover >= 0.5
        stroke = ndimage.binary_propagation(core, np.ones((3, 3)), blend | core)
        left &= ~stroke

        known = [index for index, other in enumerate(colors) if not _apart(color, np.array(other))]
        if not known:
            # Where strokes meet, and round them in a JPEG, mixed colours hug the true ones.
            if (core & ~ndimage.binary_dilation(marks > 0, iterations=3)).sum() <= core.sum() / 4:
                continue
            # Compression also errs at a photograph's own sharp edges, but only in crumbs.
            if (
                lossy
                and colors
                and _is_crumbs(core & ~ndimage.binary_dilation(marks > 0, iterations=8))
            ):
                continue
            colors.append((int(color[0]), int(color[1]), int(color[2])))
        marks[stroke & solid] = known[0] + 1 if known else len(colors)
        if len(colors) > _MOST_COLORS:
            break
    raise InputError(_TOO_MANY)


def _is_crumbs(mask: Array) -> bool:
    return bool(np.bincount(ndimage.label(mask, np.ones((3, 3)))[0][mask]).max(initial=0) < _CRUMB)


def flat_colors(pixels: Array) -> tuple[Array, Array]:
    """For `(H,W,C)` drawn in a few colours: each pixel's nearest, and those colours, darkest first."""
    values = pixels.astype(np.int32)
    window = (3, 3, 1)
    spread = (ndimage.maximum_filter(values, window) - ndimage.minimum_filter(values, window)).max(
        2
    )
    codes = values @ (256 ** np.arange(values.shape[2]))
    present, first = np.unique(codes, return_index=True)
    colors = values.reshape(-1, values.shape[2])[first]
    # Unless every colour fills an area of its own, the rarer ones are blends and errors.
    solid = np.isin(present, codes[spread == 0])
    if not solid.all() and solid.any():
        calm = np.bincount(np.searchsorted(present, codes[spread <= 4]), minlength=len(present))
        kept: list[Array] = []
        for index in np.argsort(-calm)[: np.count_nonzero(calm >= min(4, calm.max()))]:
            if all(abs(colors[index] - other).max() > _ALIKE // 2 for other in kept):
                kept.append(colors[index])
        colors = np.array(kept) if len(present) > 2 * len(kept) else colors
    if len(colors) > 4 * _MOST_COLORS:
        raise InputError("it has too many colours to be labels")
    colors = colors[np.argsort(colors.sum(1), kind="stable")]
    distinct = values.reshape(-1, values.shape[2])[first]
    nearest = np.concatenate(
        [
            ((run[:, None] - colors) ** 2).sum(2).argmin(1)
            for run in np.array_split(distinct, len(first) // 4096 + 1)
        ]
    )
    return nearest[np.searchsorted(present, codes)], colors


def _apart(first: Array, second: Array) -> Array:
    return np.abs(first - second).max(-1) > _ALIKE


def _tally(colors: Array) -> tuple[Array, Array]:
    """The index of each distinct colour's first pixel, and how many have it."""
    codes = colors.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    return np.unique(codes, return_index=True, return_counts=True)[1:]


def _commonest(colors: Array) -> Array:
    """The mode, found first among coarse colours, since JPEG seldom repeats an exact one."""
    first, counts = _tally(colors >> 5)
    colors = colors[(colors >> 5 == colors[first[counts.argmax()]] >> 5).all(1)]
    first, counts = _tally(colors)
    return colors[first[counts.argmax()]]


def _hue_order(color: Color) -> tuple[bool, float, float]:
    hue, _, value = colorsys.rgb_to_hsv(*color)
    is_grey = max(color) - min(color) < _ALIKE
    return is_grey, 0 if is_grey else (hue + 1 / 24) % 1, value
