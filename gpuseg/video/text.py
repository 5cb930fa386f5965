"""`foreground`: text in each frame, found again only where the picture has changed."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.ops.morphology import dilated
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.text import pipeline as text
from gpuseg.pipelines.text.finder import Finder, Found, Statistics
from gpuseg.pipelines.text.options import Options
from gpuseg.video.frames import Device, Frame, Frames, Source, one_by_one


def foreground(
    frames: Frames, *, tolerance: float = 5 / 255, device: Device = None, **options: Any
) -> Iterator[text.ForegroundResult]:
    """Find text and line graphics in each frame of a screen recording or of slides.

    Blocks that did not change keep their result. A frame with none that did has 0 `iterations`.

    Args:
        frames: A video file, a folder of frames, or any iterable of pictures.
        tolerance: A block has changed when a pixel differs by more than this share of white from
            the frame that the block was last solved in. It lets compression noise pass.
        device: Where to work. None is where the frames are, which for a file is the CPU.
        **options: Those of `gpuseg.foreground`, but the `preset` is `"screen"` unless it is given.

    Examples:
        >>> import gpuseg, torch
        >>> page = torch.ones(32, 32)
        >>> page[10, 4:28] = 0
        >>> [int(result.mask.sum()) for result in gpuseg.video.foreground([page, page])]
        [24, 24]
    """
    checks.number("tolerance", tolerance, least=0)
    options = {"preset": "screen", **options}
    finder = Finder(Options.checked(**checks.options(text.foreground, options)))
    source = Source(frames, device)
    return source.results(_text_in_frames(source, finder, tolerance))


class _Solved(NamedTuple):
    """What the next frame builds on. `data` has each block as it was when it was last solved."""

    data: Tensor
    valid: Tensor | None
    finder: Finder
    statistics: Statistics
    found: Found


def _text_in_frames(
    frames: Iterable[Frame], finder: Finder, tolerance: float
) -> Iterator[text.ForegroundResult]:
    solved = None
    for frame in frames:
        picture = as_scaled("frame", frame.batch, guess="nothing", black_and_white=True)
        if solved is not None and _is_comparable(picture, solved):
            solved = _solve_changes(picture, solved, finder, tolerance)
        else:
            solved = _solve_whole(picture, finder)
        # Copies, since the next frame writes into these.
        fields = {name: field.clone() for name, field in solved.found._asdict().items()}
        yield from one_by_one(text.ForegroundResult(**fields), 1, frame.layout, ("background",))


def _is_comparable(picture: Scaled, solved: _Solved) -> bool:
    """Whether the frame has the same shape and the same missing data."""
    if picture.raw.shape != solved.data.shape:
        return False
    if picture.valid is None or solved.valid is None:
        return picture.valid is solved.valid
    return torch.equal(picture.valid, solved.valid)


def _solve_whole(picture: Scaled, finder: Finder) -> _Solved:
    (chosen,) = finder.for_each_sample(picture)
    statistics = chosen.measure(picture)
    found = chosen.find(picture, statistics)
    return _Solved(picture.data, picture.valid, chosen, statistics, found)


def _solve_changes(picture: Scaled, solved: _Solved, finder: Finder, tolerance: float) -> _Solved:
    """Solve only the tiles that have changed, where that saves work. It writes into `solved`."""
    tiles = _changed_tiles(picture.data, solved.data, solved.finder, tolerance)
    area = sum(solved.data[tile.wide].numel() for tile in tiles)
    if area >= solved.data.numel():
        return _solve_whole(picture, finder)
    # A scan's thresholds are those of the whole page, so any change may move them.
    if tiles and solved.finder.options.preset == "document":
        return _solve_whole(picture, finder)
    for tile in tiles:
        solved.data[tile.core] = picture.data[tile.core]
    last = solved.found
    found = solved.finder.fill(picture, tiles, last.mask, last.background, solved.statistics)
    return solved._replace(found=found)


def _changed_tiles(data: Tensor, before: Tensor, finder: Finder, tolerance: float) -> list[Tile]:
    """A tile round each group of blocks that differ."""
    from scipy import ndimage

    side = finder.unit
    shape = data.shape[2:]
    change = (data - before).abs_().amax(1, keepdim=True)
    changed = functional.max_pool2d(change, side, ceil_mode=True)[0, 0] > tolerance
    # A block's result depends on its neighbours too.
    groups, _ = ndimage.label(dilated(changed, 1).cpu().numpy())
    tiles = []
    for box in ndimage.find_objects(groups):
        core = [
            slice(blocks.start * side, min(blocks.stop * side, length))
            for blocks, length in zip(box, shape, strict=True)
        ]
        tiles.append(Tile.around(core, finder.margin, shape))
    return tiles
