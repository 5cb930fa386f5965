"""`foreground`: text in each frame, found again only where the picture has changed."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.ops.morphology import dilated
from gpuseg.ops.tiles import Tile
from gpuseg.pipelines.text import pipeline as text
from gpuseg.pipelines.text.finder import Finder
from gpuseg.video.frames import Device, Frames, Source, one_by_one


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
        **options: Those of `gpuseg.foreground`.

    Examples:
        >>> import gpuseg, torch
        >>> page = torch.ones(32, 32)
        >>> page[10, 4:28] = 0
        >>> [int(result.mask.sum()) for result in gpuseg.video.foreground([page, page])]
        [24, 24]
    """
    checks.number("tolerance", tolerance, least=0)
    finder = Finder.of(**checks.options(text.foreground, options))

    source = Source(frames, device)

    def work() -> Iterator[text.ForegroundResult]:
        solved, last, valid, survey = torch.empty(0), None, None, None
        for frame in source:
            picture = as_scaled("frame", frame.batch, guess="nothing", black_and_white=True)
            moved, valid = not _same(valid, picture.valid), picture.valid
            is_new = last is None or moved or solved.shape != frame.pixels.shape
            tiles = None if is_new else _changed(picture, solved, finder, tolerance)
            if last is None or tiles is None:
                solved, survey = picture.data, finder.survey(picture)
                last = finder.run(picture, survey)
            else:
                last = finder.fill(picture, tiles, last.mask, last.background, survey)
            # Copies, since the next frame builds on these.
            own = text.ForegroundResult(**{name: x.clone() for name, x in last._asdict().items()})
            yield from one_by_one(own, 1, frame.layout, ("background",))

    return source.results(work())


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    return first is second if first is None or second is None else torch.equal(first, second)


def _changed(
    picture: Scaled, solved: Tensor, finder: Finder, tolerance: float
) -> list[Tile] | None:
    """The tiles to solve again, which are noted in `solved`; or None for the whole frame."""
    from scipy import ndimage

    side, shape = finder.unit, solved.shape[2:]
    change = (picture.data - solved).abs_().amax(1, keepdim=True)
    changed = functional.max_pool2d(change, side, ceil_mode=True)[0, 0] > tolerance
    # A block's result depends on its neighbours too.
    boxes = ndimage.find_objects(ndimage.label(dilated(changed, 1).cpu().numpy())[0])
    cores = [
        [slice(a.start * side, min(a.stop * side, n)) for a, n in zip(box, shape, strict=True)]
        for box in boxes
    ]
    tiles = [Tile.around(core, finder.margin, shape) for core in cores]
    area = sum(solved[tile.wide].numel() for tile in tiles)
    # A scan's threshold is that of the whole page.
    if area >= solved.numel() or (tiles and finder.preset == "document"):
        return None
    for tile in tiles:
        solved[tile.core] = picture.data[tile.core]
    return tiles
