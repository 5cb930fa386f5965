"""`moving_objects`: a model of a fixed camera's background, or of a moving camera's flow."""

from collections.abc import Collection, Iterator
from typing import Any, Literal

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.pipelines.background.options import Guesses, Options
from gpuseg.pipelines.background.pipeline import RpcaResult, masked_rpca
from gpuseg.pipelines.motion.pipeline import MotionResult, motion_segmentation
from gpuseg.runtime.prefetch import batched
from gpuseg.video import defaults, fixed
from gpuseg.video.flow import FlowMethod, optical_flow
from gpuseg.video.frames import Device, Frame, Frames, Source, one_by_one, scenes, together


def moving_objects(
    frames: Frames,
    *,
    camera: Literal["static", "moving"] = "static",
    window: int | None = None,
    look_ahead: int | None = None,
    hold: int | None = None,
    flow: FlowMethod = "dis",
    device: Device = None,
    no_guess: str | Collection[str] = (),
    **options: Any,
) -> Iterator[RpcaResult] | Iterator[MotionResult]:
    """Find what moves in each frame.

    Args:
        frames: A video file, a folder of frames, or any iterable of pictures.
        camera: `"static"` gives an `RpcaResult` a frame, and `"moving"` a `MotionResult`.
        window: For a static camera, how many frames of each scene are sampled for its first
            background. None is 1500. If given, it is also the default of `look_ahead`, and half of it
            that of `hold`.
        look_ahead: For a static camera and a source that cannot be read twice, how many frames to
            wait for before the first result. None is 30. Later results lag by up to 8 frames, or by
            this many if that is fewer.
        hold: For a static camera, for how many frames a thing that has stopped stays foreground.
            None is 750.
        flow: For a moving camera, the `method` of `optical_flow`.
        device: Where to work. None is where the frames are, which for a file is the CPU.
        no_guess: The kinds of guess not to make: `"scene_cut"`, and for a static camera
            `"blank_frame"`, `"ghost"`, `"shadow"` and `"shake"`.
        **options: Those of `masked_rpca`, or of `motion_segmentation`, such as `threshold`,
            `smoothness` and `min_size`.

    Examples:
        >>> import gpuseg, torch
        >>> clip = torch.linspace(0.2, 0.6, 80).repeat(6, 1, 32, 1)
        >>> for t in range(6):
        ...     clip[t, :, 4:10, 6 * t : 6 * t + 6] = 1
        >>> [int(result.mask.sum()) for result in gpuseg.video.moving_objects(clip)]
        [36, 36, 36, 36, 36, 36]
    """
    checks.choice("camera", camera, ("static", "moving"))
    if window is not None:
        window = checks.integer("window", window)
    if camera == "moving":
        if look_ahead is not None or hold is not None:
            raise InputError("look_ahead and hold go with camera='static'")
        options = checks.options(motion_segmentation, {"temporal": True, **options})
        guesses = Guesses.without(no_guess, ["scene_cut"])
        source = Source(frames, device)
        return source.results(_moving_camera(scenes(source, guesses), flow, options))
    timing = _timing(window, look_ahead, hold)
    rpca_options = _fixed_options(options, Guesses.without(no_guess))
    source = Source(frames, device, mends_bytes=False)
    return source.results(fixed.moving(source, timing, rpca_options))


def _fixed_options(given: dict[str, Any], guesses: Guesses) -> Options:
    values = checks.options(masked_rpca, given)
    del values["no_guess"]
    return Options(**values, guesses=guesses).checked()


def _timing(window: int | None, look_ahead: int | None, hold: int | None) -> fixed.Timing:
    """A given `window` sets the defaults of the other two."""
    if window is None:
        timing = fixed.Timing(defaults.WINDOW, defaults.LOOK_AHEAD, defaults.HOLD)
    else:
        timing = fixed.Timing(window, look_ahead=window, hold=(window + 1) // 2)
    if look_ahead is not None:
        timing = timing._replace(look_ahead=checks.integer("look_ahead", look_ahead, least=0))
    if hold is not None:
        timing = timing._replace(hold=checks.integer("hold", hold))
    return timing


def _moving_camera(
    runs: Iterator[Iterator[Frame]], method: FlowMethod, options: dict[str, Any]
) -> Iterator[MotionResult]:
    for scene in runs:
        for group in batched(_with_flow(scene, method), defaults.FLOW_BLOCK):
            frames, flows = zip(*group, strict=True)
            with_image: dict[str, Any] = {**options, "image": together(frames)}
            result = motion_segmentation(torch.cat(flows), **with_image)
            yield from one_by_one(result, len(group), frames[0].layout)


def _with_flow(scene: Iterator[Frame], method: FlowMethod) -> Iterator[tuple[Frame, Tensor]]:
    """Each frame with its flow to the next. The last is taken to go on as it came."""
    before = frame = next(scene)
    for following in scene:
        yield frame, optical_flow(frame.pixels, following.pixels, method=method)
        before, frame = frame, following
    yield frame, -optical_flow(frame.pixels, before.pixels, method=method)
