"""`moving_objects`: masked RPCA over windows, or motion segmentation for a camera that moves."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.core import checks
from gpuseg.core.ahead import batched
from gpuseg.core.inputs import as_scaled
from gpuseg.methods.background.rpca import RpcaResult, masked_rpca, split_clip
from gpuseg.methods.motion.segmentation import MotionResult, motion_segmentation
from gpuseg.ops.resampling import guided_enlarge, reduced_shape, shrunk
from gpuseg.video.flow import FlowMethod, optical_flow
from gpuseg.video.frames import Device, Frame, Frames, Source, one_by_one, scenes, together

# A window answers for a block of frames. Round them it holds key frames, from before and after.
_BLOCK, _BLOCK_BYTES, _MOST_KEYS = 24, 1 << 26, 20
# Frames that are held to look ahead take at most this much memory.
_HELD_BYTES = 1 << 28
_WORKING_PIXELS = 120_000
_FLOW_BLOCK = 8


def moving_objects(
    frames: Frames,
    *,
    camera: Literal["static", "moving"] = "static",
    window: int = 240,
    flow: FlowMethod = "dis",
    device: Device = None,
    **options: Any,
) -> Iterator[RpcaResult] | Iterator[MotionResult]:
    """Find what moves in each frame.

    Args:
        frames: A video file, a folder of frames, or any iterable of pictures.
        camera: `"static"` gives an `RpcaResult` a frame, and `"moving"` a `MotionResult`.
        window: For a static camera, how many frames to look ahead and back. What stands still for
            longer than about half of this becomes background.
        flow: For a moving camera, the `method` of `optical_flow`.
        device: Where to work. None is where the frames are, which for a file is the CPU.
        **options: Those of `masked_rpca`, or of `motion_segmentation`.

    Examples:
        >>> import gpuseg, torch
        >>> clip = torch.linspace(0.2, 0.6, 80).repeat(6, 1, 32, 1)
        >>> for t in range(6):
        ...     clip[t, :, 4:10, 6 * t : 6 * t + 6] = 1
        >>> [int(result.mask.sum()) for result in gpuseg.video.moving_objects(clip)]
        [36, 36, 36, 36, 36, 36]
    """
    checks.choice("camera", camera, ("static", "moving"))
    checks.integer("window", window)
    if camera == "static":
        options = checks.options(masked_rpca, options)
    else:
        options = checks.options(motion_segmentation, {"temporal": True, **options})

    source = Source(frames, device)

    def work() -> Iterator[Any]:
        if camera == "static":
            yield from _static(source, window, options)
        else:
            for scene in scenes(source):
                yield from _moving(scene, flow, options)

    return source.results(work())


def _static(source: Source, window: int, options: dict[str, Any]) -> Iterator[RpcaResult]:
    """A second pass runs ahead to pick the key frames. What cannot be read twice is held instead."""
    passes = (source, source) if source.repeats else _twice(source)
    for scene, scout in zip(*map(scenes, passes), strict=False):
        first = next(scene)
        size = first.pixels.nbytes
        block = max(4, min(_BLOCK, _BLOCK_BYTES // size))
        reach = window if source.repeats else min(window, _HELD_BYTES // size)
        keys: dict[int, Tensor] = {}
        upcoming, stride, seen = enumerate(scout), 1, 0
        for count, group in enumerate(batched(itertools.chain([first], scene), block)):
            done = count * block
            for index, frame in itertools.islice(upcoming, max(done + reach, done + block) - seen):
                keys[index], seen = frame.pixels, index + 1
                keys = {
                    at: key for at, key in keys.items() if at >= done - reach and at % stride == 0
                }
                stride *= 2 if len(keys) > _MOST_KEYS else 1
            yield from _window(group, list(keys.values()) or [first.pixels], options)


def _twice(frames: Iterable[Frame]) -> tuple[Iterator[Frame], Iterator[Frame]]:
    """`itertools.tee`, which would keep up to 57 frames that both passes are done with."""
    source = iter(frames)
    queues: tuple[deque[Frame], ...] = deque(), deque()

    def follow(own: deque[Frame], other: deque[Frame]) -> Iterator[Frame]:
        while True:
            if own:
                yield own.popleft()
            elif (frame := next(source, None)) is None:
                return
            else:
                other.append(frame)
                yield frame

    return follow(*queues), follow(*reversed(queues))


def _window(
    group: list[Frame], keys: list[Tensor], options: dict[str, Any]
) -> Iterator[RpcaResult]:
    """Large frames are solved at a smaller size, and the mask is enlarged along their edges."""
    count, layout, pictures = len(group), group[0].layout, ("background", "foreground")
    clip = torch.cat([together(group).values, *keys])
    size = reduced_shape(clip.shape[2:], _WORKING_PIXELS)
    if size == clip.shape[2:]:
        result = split_clip(clip, slice(count, None), **options)
        yield from one_by_one(result, count, layout, pictures)
        return
    whole = as_scaled("frames", clip[None], volumes=True, guess="nothing")

    def frame(index: int) -> Tensor:
        return whole.in_units(whole.part((slice(None), slice(index, index + 1))))[0]

    small = torch.cat([shrunk(frame(index), size) for index in range(len(clip))])
    result = split_clip(small, slice(count, None), **options)
    for index in range(count):
        at, full = slice(index, index + 1), frame(index)
        mask = guided_enlarge(result.mask[at, None].to(small), small[at], full) > 0.5
        behind = functional.interpolate(result.background[at], full.shape[2:], mode="bilinear")
        large = replace(result, mask=mask[:, 0], background=behind, foreground=full * mask)
        yield from one_by_one(large, 1, layout, pictures)


def _moving(
    scene: Iterator[Frame], method: FlowMethod, options: dict[str, Any]
) -> Iterator[MotionResult]:
    for group in batched(_with_flow(scene, method), _FLOW_BLOCK):
        frames, flows = zip(*group, strict=True)
        settings: dict[str, Any] = {**options, "image": together(frames)}
        result = motion_segmentation(torch.cat(flows), **settings)
        yield from one_by_one(result, len(group), frames[0].layout)


def _with_flow(scene: Iterator[Frame], method: FlowMethod) -> Iterator[tuple[Frame, Tensor]]:
    """Each frame with its flow to the next. The last is taken to go on as it came."""
    before = frame = next(scene)
    for following in scene:
        yield frame, optical_flow(frame.pixels, following.pixels, method=method)
        before, frame = frame, following
    yield frame, -optical_flow(frame.pixels, before.pixels, method=method)
