"""All that is remembered of one object."""

from dataclasses import dataclass

from torch import Tensor

from gpuseg.backbones.backbone import Backbone
from gpuseg.pipelines.refine.step import colors_of
from gpuseg.pipelines.track import defaults
from gpuseg.pipelines.track.colors import as_rows, some_of
from gpuseg.pipelines.track.tokens import TokenModel, View
from gpuseg.pipelines.track.windows import Box


@dataclass(kw_only=True, eq=False)
class Tracked:
    """Its size does not grow with the clip.

    Attributes:
        colors: Some of its pixels when it was last marked, as `(N, 3)`.
        surroundings: Likewise for what lay round it.
        window_size: That of its last box.
        scores: Between key frames, its token scores over the whole frame.
    """

    colors: Tensor
    surroundings: Tensor
    window_size: tuple[int, int]
    model: TokenModel | None = None
    scores: Tensor | None = None
    confidence: float = 1.0


def box_of(mask: Tensor) -> Box:
    """Round a mask `(H, W)` that is not empty."""
    rows, columns = mask.nonzero().unbind(1)
    box = Box.around(rows, columns, len(rows), (0, 0), mask)
    assert box is not None
    return box


def from_mark(
    frame: Tensor, mask: Tensor, backbone: Backbone | None, earlier: Tracked | None
) -> Tracked:
    """The object that `mask` shows. A token model goes on from that of `earlier` marks."""
    box = box_of(mask)
    points = as_rows(colors_of(box.part(frame)))
    inside = box.part(mask)
    tracked = Tracked(
        colors=some_of(points, inside, defaults.COLOR_SAMPLE),
        surroundings=some_of(points, ~inside, defaults.COLOR_SAMPLE),
        window_size=box.size,
    )
    if backbone is not None:
        close_up = View(backbone, box.part(frame))
        tracked.model = earlier.model if earlier and earlier.model else TokenModel(close_up)
        tracked.model.learn_marked(close_up, inside, is_close_up=True)
        # The whole frame too, or a search for the lost object would find things that it never saw.
        tracked.model.learn_marked(View(backbone, frame), mask, is_close_up=False)
    return tracked
