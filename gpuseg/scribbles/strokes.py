"""Find strokes of paint, and their colours, in an RGBA picture."""

import colorsys
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpuseg.core.errors import InputError
from gpuseg.core.tensors import Array
from gpuseg.scribbles import defaults

Color = tuple[int, int, int]

_EIGHT_CONNECTED = np.ones((3, 3))
_TOO_MANY = (
    "it has too many colours to be scribbles; paint on a transparent layer, on a plain background, "
    "or over a copy of the picture"
)


class Strokes(NamedTuple):
    """Marks `(H,W)`, in which 0 is unpainted and `n` is `colors[n - 1]`."""

    marks: Array
    colors: list[Color]


class _Paint(NamedTuple):
    """Where there is paint, and the RGB canvas that it blends with at soft edges, if any."""

    mask: Array
    canvas: Array | None


class _Stroke(NamedTuple):
    """All paint of one colour.

    Attributes:
        core: The pixels that have the colour itself.
        extent: Those and the soft edges that are connected to them.
        marked: The part of the extent that is opaque enough to count.
    """

    color: Array
    core: Array
    extent: Array
    marked: Array


def find_strokes(pixels: Array, photograph: Array | None, *, lossy: bool) -> Strokes:
    """The strokes in `(H,W,4)`, numbered round the hue circle from red, then greys."""
    rgb = pixels[..., :3].astype(np.int16)
    paint = _find_paint(rgb, pixels[..., 3], photograph)
    marks, colors = _separate_colors(rgb, paint, lossy=lossy)
    order = sorted(range(len(colors)), key=lambda index: hue_order(colors[index]))
    renumbering = np.argsort([-1, *order])  # The −1 keeps 0 for unpainted pixels.
    return Strokes(renumbering[marks], [colors[index] for index in order])


def _find_paint(rgb: Array, alpha: Array, photograph: Array | None) -> _Paint:
    if alpha.min() < alpha.max() or alpha.max() == 0:
        # Paint on a layer keeps its colour and fades in opacity, so it blends with nothing.
        return _Paint(alpha > alpha.max() // 2, None)
    candidates = [_Paint(_differ(rgb, canvas), canvas) for canvas in _canvases(rgb, photograph)]
    paint = min(candidates, key=lambda candidate: candidate.mask.sum())
    if paint.mask.mean() <= defaults.MAX_PAINTED_SHARE:
        return paint
    # There is no canvas, so every pixel is marked but for the black ones.
    _, counts = _count_colors(rgb.reshape(-1, 3))
    if np.sort(counts)[-defaults.MAX_COLORS :].sum() < defaults.MIN_FLAT_SHARE * alpha.size:
        raise InputError(_TOO_MANY)
    return _Paint(np.asarray(rgb.any(-1)), None)


def _canvases(rgb: Array, photograph: Array | None) -> list[Array]:
    """What may lie under the paint: the photograph, or one plain colour."""
    stride = defaults.CANVAS_SAMPLE_STRIDE
    plain = np.broadcast_to(_commonest(rgb[::stride, ::stride].reshape(-1, 3)), rgb.shape)
    if photograph is None or photograph.shape != rgb.shape:
        return [plain]
    return [photograph.astype(np.int16), plain]


def _separate_colors(rgb: Array, paint: _Paint, *, lossy: bool) -> Strokes:
    """Take the boldest colour with its soft edges, and repeat on what remains."""
    marks = np.zeros(paint.mask.shape, np.int64)
    remaining = paint.mask.copy()
    colors: list[Color] = []
    for _ in range(defaults.MAX_ROUNDS):
        if not remaining.any():
            return Strokes(marks, colors)
        stroke = _boldest_stroke(rgb, remaining, paint.canvas)
        remaining &= ~stroke.extent
        number = _number_of(stroke.color, colors)
        if number is None:
            if _is_blend(stroke.core, marks):
                continue
            if lossy and colors and _is_artifact(stroke.core, marks):
                continue
            red, green, blue = stroke.color.tolist()
            colors.append((red, green, blue))
            number = len(colors)
        marks[stroke.marked] = number
        if len(colors) > defaults.MAX_COLORS:
            break
    raise InputError(_TOO_MANY)


def _boldest_stroke(rgb: Array, remaining: Array, canvas: Array | None) -> _Stroke:
    """The remaining paint in the commonest of the colours that stand out most from the canvas."""
    values = rgb[remaining].astype(np.float32)
    base = values if canvas is None else canvas[remaining].astype(np.float32)
    contrast = np.abs(values - base).max(1)
    color = _commonest(rgb[remaining][contrast >= defaults.MIN_RELATIVE_CONTRAST * contrast.max()])

    # A soft edge lies on the line from the canvas to the colour, as far along as it is opaque.
    direction = color - base
    opacity = np.ones(len(values))
    if canvas is not None:
        projection = ((values - base) * direction).sum(1)
        opacity = (projection / ((direction**2).sum(1) + 1e-6)).clip(0, 1)
    on_line, core, opaque = np.zeros((3, *remaining.shape), bool)
    on_line[remaining] = ~_differ(values, base + opacity[:, None] * direction)
    core[remaining] = ~_differ(values, color)
    opaque[remaining] = opacity >= defaults.MIN_OPACITY
    extent = ndimage.binary_propagation(core, _EIGHT_CONNECTED, on_line | core)
    return _Stroke(color, core, extent, marked=extent & opaque)


def _number_of(color: Array, colors: list[Color]) -> int | None:
    """The mark of the first known colour that matches, if any does."""
    for number, known in enumerate(colors, 1):
        if not _differ(color, np.array(known)):
            return number
    return None


def _is_blend(core: Array, marks: Array) -> bool:
    """Where strokes meet, and round them in a JPEG, mixed colours lie close to the true ones."""
    apart = _away_from_marks(core, marks, defaults.BLEND_RADIUS)
    return bool(apart.sum() <= defaults.MIN_UNBLENDED_SHARE * core.sum())


def _is_artifact(core: Array, marks: Array) -> bool:
    """Compression also errs at a photograph's own sharp edges, but only in small pieces."""
    apart = _away_from_marks(core, marks, defaults.ARTIFACT_RADIUS)
    components, _ = ndimage.label(apart, _EIGHT_CONNECTED)
    return bool(np.bincount(components[apart]).max(initial=0) < defaults.MIN_STROKE_AREA)


def _away_from_marks(mask: Array, marks: Array, radius: int) -> Array:
    return mask & ~ndimage.binary_dilation(marks > 0, iterations=radius)


def _differ(first: Array, second: Array) -> Array:
    return np.abs(first - second).max(-1) > defaults.COLOR_TOLERANCE


def _count_colors(colors: Array) -> tuple[Array, Array]:
    """The index of each distinct colour's first pixel, and how many have it."""
    codes = colors.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    return first, counts


def _mode(colors: Array) -> Array:
    first, counts = _count_colors(colors)
    return colors[first[counts.argmax()]]


def _commonest(colors: Array) -> Array:
    """The mode, found first among coarse colours, since JPEG seldom repeats an exact one."""
    coarse = colors >> defaults.COARSE_COLOR_SHIFT
    return _mode(colors[(coarse == _mode(coarse)).all(1)])


def hue_order(color: Color) -> tuple[bool, float, float]:
    """A key that sorts colours by hue, and after them greys by brightness."""
    hue, _, brightness = colorsys.rgb_to_hsv(*color)
    if max(color) - min(color) < defaults.GREY_CHROMA_BELOW:
        return True, 0, brightness
    return False, (hue + defaults.HUE_OFFSET) % 1, brightness
