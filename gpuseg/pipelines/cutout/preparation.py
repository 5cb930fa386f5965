"""What `cutout` computes from the picture alone, and its reuse while someone adds strokes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from gpuseg.core.lazy import lazy
from gpuseg.graph.base import Graph
from gpuseg.image.inputs import Scaled
from gpuseg.ops import resize
from gpuseg.ops.color import perceptual
from gpuseg.ops.components import pieces_of
from gpuseg.pipelines.constrained_cut.graphs import cut_graph
from gpuseg.pipelines.cutout import defaults
from gpuseg.pipelines.cutout.backdrop import set_off_backdrop
from gpuseg.pipelines.priors import color
from gpuseg.pipelines.warm_start import PictureKey, can_warm_start


@dataclass(frozen=True, eq=False)
class Prepared:
    """A picture's colours and graphs, which no stroke changes.

    Attributes:
        colors: Perceptual colours in few channels, `(B, C, H, W)`.
        is_backdrop: With a box, bool `(B, 1, H, W)`: the pixels with the colour of a plain backdrop.
        pieces: The connected components of the valid pixels, or None if all are valid.
    """

    colors: Tensor
    is_backdrop: Tensor | None
    pieces: Tensor | None

    @property
    def stride(self) -> int:
        """The side, in pixels, of the block that one pixel of the draft stands for."""
        pixels = self.colors.shape[2:].numel()
        return max(1, round(math.sqrt(pixels / defaults.DRAFT_PIXELS)))

    @lazy
    def draft_graph(self) -> Graph:
        colors = resize.block_mean(self.colors, (self.stride, self.stride))
        if self.pieces is None:
            return cut_graph(colors, None)
        pieces = functional.max_pool2d(self.pieces.float(), self.stride, ceil_mode=True)
        return cut_graph(colors, pieces)

    @lazy
    def graph(self) -> Graph:
        return cut_graph(self.colors, self.pieces)


class WarmStart(NamedTuple):
    """What a result holds for the next call, and the picture that it is for."""

    key: PictureKey
    has_box: bool
    prepared: Prepared


def prepare(picture: Scaled, *, has_box: bool) -> Prepared:
    """Only a box sets off a plain backdrop. With strokes it would harm photographs that have a frame."""
    colors = color.few_channels(perceptual(picture.bounded))
    is_backdrop = None
    if has_box:
        colors, is_backdrop = set_off_backdrop(colors)
    return Prepared(colors, is_backdrop, pieces_of(picture.valid))


def warm_start_for(picture: Scaled, last: WarmStart | None, *, has_box: bool) -> WarmStart | None:
    """`last` if it is for this picture, and else a new one. None if nothing may be reused."""
    if not can_warm_start(picture):
        return None
    if last is not None and last.has_box == has_box and last.key.matches(picture):
        return last
    return WarmStart(PictureKey(picture), has_box, prepare(picture, has_box=has_box))
