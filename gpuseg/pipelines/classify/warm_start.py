"""What one call of `classify` leaves for the next, when someone is adding strokes to a picture."""

from dataclasses import dataclass, replace

from gpuseg.image.inputs import Scaled
from gpuseg.methods.segsalsa.step import State
from gpuseg.ops.grid import Grid
from gpuseg.pipelines.classify.extraction import Responses
from gpuseg.pipelines.warm_start import PictureKey


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The filters' `responses` to one picture on one grid, and SegSALSA's `state` for `classes`."""

    key: PictureKey
    grid: Grid
    classes: tuple[int, ...]
    responses: Responses | None = None
    state: State | None = None


def resume(
    earlier: WarmStart | None, picture: Scaled, grid: Grid, classes: tuple[int, ...]
) -> WarmStart:
    """As much of `earlier` as still holds for this call."""
    if earlier is None or earlier.grid != grid or not earlier.key.matches(picture):
        return WarmStart(PictureKey(picture), grid, classes)
    if earlier.classes != classes:
        return replace(earlier, classes=classes, state=None)
    return earlier
