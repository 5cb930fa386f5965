"""Where a page's ink is lighter than its paper. Each function takes one sample in grey levels.

The page is first turned so that most of its ink is dark, and then each panel of light letters is
turned too. So where a page has both, it matters little which was taken for the usual.
"""

from typing import Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks, execution, notes
from gpuseg.ops import nodata, resize
from gpuseg.ops.filters import gaussian
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.text import defaults, tones
from gpuseg.pipelines.text.panels import Panels, find_panels

Ink: TypeAlias = Literal["auto", "dark", "light"]


class Usual(NamedTuple):
    """Whether most of a page's ink is dark, and the tone of its paper once it is turned so."""

    is_dark: Tensor
    paper: Tensor


class Polarity(NamedTuple):
    """Whether most of the ink is dark, and the panels in which it is the other way round."""

    is_dark: Tensor
    panels: Panels | None

    def dark_on_light(self, image: Tensor) -> Tensor:
        """The brightness of `image`, inverted wherever the ink is light."""
        luma = tones.luma(image.detach())
        luma = _turned(luma, self.is_dark)
        if self.panels is None:
            return luma
        mask, gain, rim = self.panels
        luma = torch.where(mask, gain * (255 - luma), luma)
        # A panel's soft edge is grey either way, and would be left as a line.
        seam = dilated(mask, rim) & ~eroded(mask, rim)
        return dilated(luma, rim + 1).where(seam, luma)


def _turned(luma: Tensor, is_dark: Tensor) -> Tensor:
    """Inverted, unless the ink `is_dark`."""
    if checks.readable(is_dark) and not execution.is_queued(is_dark):
        return luma if is_dark else 255 - luma
    return luma.where(is_dark, 255 - luma)


def measure_usual(levels: Tensor, valid: Tensor | None, ink: Ink) -> Usual:
    """The paper is the lighter part of the page, so that a wide border does not count."""
    luma = tones.as_bytes(tones.luma(levels))
    is_dark = _is_mostly_dark(luma, valid, ink)
    sample = _turned(luma[tones.EVERY_OTHER].float(), is_dark)
    is_light = sample >= sample.mean()
    return Usual(is_dark, (sample * is_light).sum() / is_light.sum().clamp(min=1))


def _is_mostly_dark(luma: Tensor, valid: Tensor | None, ink: Ink) -> Tensor:
    """By the skew of the thin detail, of which a border or a panel has none. In doubt it is dark."""
    if ink != "auto":
        return luma.new_full((), ink == "dark") > 0
    radius = defaults.POLARITY_RADIUS // 2
    small = resize.halve(luma.float())
    detail = tones.thin_detail(tones.as_bytes(small), gaussian(small, radius), radius)
    detail.clamp_(-defaults.POLARITY_CLIP, defaults.POLARITY_CLIP)
    cubes = nodata.zeroed(detail, nodata.part(valid, tones.EVERY_OTHER)) ** 3
    return cubes.sum() <= defaults.LIGHT_INK_SKEW * cubes.abs().sum()


def find_polarity(levels: Tensor, usual: Usual, *, has_panels: bool) -> Polarity:
    """The usual one, but in any panels, if the page may have some."""
    uniform = Polarity(usual.is_dark, None)
    if not has_panels or not checks.readable(levels):
        return uniform
    return uniform._replace(panels=find_panels(uniform.dark_on_light(levels), usual.paper))


def note_light_ink(polarity: Polarity, ink: Ink) -> None:
    """Tell the user, if any ink was guessed to be light."""
    if ink != "auto" or not checks.readable(polarity.is_dark):
        return
    if polarity.panels is not None:
        guess = "the page is taken to have both dark and light ink, one of them in panels"
    elif not polarity.is_dark:
        guess = "the ink is taken to be lighter than the paper"
    else:
        return
    notes.record("light_ink", f'{guess}. To state the ink, pass ink="dark" or "light", or --ink')
