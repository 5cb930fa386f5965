"""`gpuseg video`."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command

if TYPE_CHECKING:
    from gpuseg.jobs import Track

_Preview = Annotated[bool, typer.Option("--preview", help="Also write preview.mp4 to watch.")]


class Task(StrEnum):
    regions = "regions"
    moving = "moving"
    text = "text"
    track = "track"


class Camera(StrEnum):
    static = "static"
    moving = "moving"


class Guess(StrEnum):
    blank_frame = "blank_frame"
    ghost = "ghost"
    scene_cut = "scene_cut"
    shadow = "shadow"
    shake = "shake"
    strokes = "strokes"


@job_command(without=("regions", "pages", "dpi"), preview=_Preview)
def video(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...", help="Video files, folders of them or of frames, or patterns."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("-o", "--output", help="An .mp4 to watch, an .mkv of labels, or a folder."),
    ],
    task: Annotated[
        Task | None,
        typer.Option(help="What to find.  [default: regions, or as the options suggest]"),
    ] = None,
    marks: Annotated[
        Path | None,
        typer.Option(help="track: a mask, object numbers or strokes; or a folder of such files."),
    ] = None,
    box: Annotated[
        tuple[int, int, int, int] | None,
        typer.Option(metavar="X0 Y0 X1 Y1", help="track: a box round the object."),
    ] = None,
    frame: Annotated[
        int | None,
        typer.Option(min=0, help="track: the frame of the box or the file of marks.  [default: 0]"),
    ] = None,
    backbone: options.Backbone = None,
    key_frames: Annotated[
        int | None, typer.Option(min=1, help="track: run the backbone on every so many frames.")
    ] = None,
    transparent: Annotated[
        bool,
        typer.Option(
            "--transparent", help="track: write the objects, as .mov, .webm or PNG files."
        ),
    ] = False,
    k: Annotated[
        int, typer.Option("-k", min=1, max=4096, help="regions: how many.")
    ] = defaults.VIDEO_REGIONS,
    temporal: Annotated[
        float, typer.Option(min=0, max=0.99, help="regions: how much to smooth across time.")
    ] = defaults.TEMPORAL,
    camera: Annotated[
        Camera | None, typer.Option(help="moving: the camera.  [default: static]")
    ] = None,
    hold: Annotated[
        int | None,
        typer.Option(
            min=1, help="moving: how many frames a thing may rest and stay.  [default: 750]"
        ),
    ] = None,
    look_ahead: Annotated[
        int | None,
        typer.Option(min=0, help="moving: how many frames of a pipe to start from.  [default: 30]"),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            callback=options.positive,
            help="moving: the least difference, as a share of the clip's range; or with a moving "
            "camera, in pixels of motion.  [default: from the clip]",
        ),
    ] = None,
    smoothness: Annotated[
        float | None,
        typer.Option(
            min=0, help="moving, regions: higher gives smoother borders, and loses thin parts."
        ),
    ] = None,
    min_size: Annotated[
        int | None, typer.Option(min=1, help="moving: drop objects of fewer pixels.")
    ] = None,
    no_guess: Annotated[
        list[Guess] | None,
        typer.Option(help="A guess not to make. It may be repeated."),
    ] = None,
    background: Annotated[
        bool, typer.Option("--background", help="moving: also write background.png.")
    ] = False,
) -> Job:
    """Follow marked objects, or find regions, motion or text."""
    static_options = options.given(hold=hold, look_ahead=look_ahead, background=background or None)
    moving_options = options.given(threshold=threshold, min_size=min_size)
    kinds = sorted(set(map(str, no_guess or ())))
    shared_options = options.given(smoothness=smoothness, no_guess=kinds or None)
    track_options = options.given(
        marks=marks,
        box=box,
        backbone=backbone,
        frame=frame,
        key_frames=key_frames,
        transparent=transparent or None,
    )
    task = task or _suggested_task(any([camera, static_options, moving_options]), track_options)
    if task != Task.regions:
        options.refuse(
            "it goes with --task regions",
            temporal=temporal != defaults.TEMPORAL,
            k=k != defaults.VIDEO_REGIONS,
        )
    if task != Task.moving:
        _refuse_all("moving", {**options.given(camera=camera), **moving_options})
    if task == Task.track:
        _refuse_all("moving", {**static_options, **options.given(smoothness=smoothness)})
        return Job(_track_task(track_options, kinds), inputs, output)
    _refuse_all("track", track_options)
    options.refuse("strokes goes with --task track", no_guess="strokes" in kinds)
    _check_camera(task, camera, static_options, kinds, threshold)
    from gpuseg.jobs import Video

    if task == Task.regions:
        return Job(Video("regions", k=k, temporal=temporal, **shared_options), inputs, output)
    if task == Task.moving:
        given = static_options | moving_options | shared_options
        return Job(Video("moving", camera=(camera or Camera.static).value, **given), inputs, output)
    _refuse_all("moving or regions", shared_options)
    return Job(Video("text"), inputs, output)


def _suggested_task(moving_options: object, track_options: object) -> Task:
    if track_options:
        return Task.track
    return Task.moving if moving_options else Task.regions


def _check_camera(
    task: Task,
    camera: Camera | None,
    static_options: Iterable[str],
    kinds: list[str],
    threshold: float | None,
) -> None:
    if task != Task.moving or camera == Camera.moving:
        _refuse_static(static_options, kinds)
    else:
        _refuse_grey_levels(threshold)


def _refuse_all(task: str, given: Iterable[str]) -> None:
    options.refuse(f"it goes with --task {task}", **dict.fromkeys(given, True))


def _track_task(given: dict[str, Any], kinds: list[str]) -> "Track":
    if ("marks" in given) == ("box" in given):
        raise typer.BadParameter("--task track needs --marks or --box, but not both")
    options.refuse("only strokes goes with --task track", no_guess=set(kinds) - {"strokes"})
    if "backbone" not in given:
        options.refuse("it goes with --backbone", key_frames="key_frames" in given)
    from gpuseg.jobs import Track

    return Track(given.pop("marks", None) or given.pop("box"), no_guess=kinds, **given)


def _refuse_grey_levels(threshold: float | None) -> None:
    reason = "it is a share of the clip's range, so 30 grey levels of 255 are 0.12"
    options.refuse(reason, threshold=threshold is not None and threshold > 1)


def _refuse_static(static_options: Iterable[str], kinds: Iterable[str]) -> None:
    reason = "it goes with --task moving and a static camera"
    options.refuse(reason, **dict.fromkeys(static_options, True))
    options.refuse(f"but for scene_cut, {reason}", no_guess=set(kinds) - {"scene_cut"})
