"""The fitted numbers, from `benchmarks/fit/text.py`. Levels are grey levels, 0–255."""

from typing import NamedTuple


class Document(NamedTuple):
    """For scans, fitted on DIBCO 2009. A depth is the share of the paper's light that is lost.

    Attributes:
        cover: Ink is deeper than this multiple of the depth on the edges round it.
        reach: How far round, in strokes.
        weak: It is also deeper than this share of Otsu's level.
        deep: Each piece holds a pixel that is deeper than this share of the usual ink.
        sharp: That pixel is beside an edge with this share of the usual edge's slope.
        closing: What is wider than twice this many strokes is a stain, a highlight or a border.
        blur: The σ by which the page is softened, in strokes.
    """

    cover: float
    reach: float
    weak: float
    deep: float
    sharp: float
    closing: float
    blur: float


DOCUMENT = Document(0.85, 0.35, 0.55, 0.88, 1.0, 1.7, 0.096)


class Spoilt(NamedTuple):
    """For screens that compression or noise has spoilt, fitted on the even-numbered made pictures.

    Attributes:
        chroma: What colour counts for, beside brightness.
        threshold: What is added to the threshold for each level of roughness.
        ringing: Text is at least this share of the strongest within six pixels.
        misfit: It stands out by this many times the square of the ground's unevenness.
    """

    chroma: float
    threshold: float
    ringing: float
    misfit: float


SPOILT = Spoilt(0.2, 0.39, 0.31, 38.0)


class FlatInk(NamedTuple):
    """For strokes of one tone over texture, after compression. Fitted as `Spoilt` is.

    Attributes:
        contrast: A stroke stands out from what is beside it by this much.
        top: Its core is within this of its brightest or darkest neighbour.
        spread: The σ of the tones of one ink.
        least: This many core pixels nearby have the tone.
        spike: That is this many times as many as have each of the tones round it.
    """

    contrast: float
    top: float
    spread: float
    least: float
    spike: float


FLAT_INK = FlatInk(69.0, 28.0, 2.1, 8.0, 2.0)
