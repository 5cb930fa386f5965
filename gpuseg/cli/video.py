"""`gpuseg video`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from gpuseg.cli import options
from gpuseg.cli.job import run_job


class Task(StrEnum):
    regions = "regions"
    moving = "moving"
    text = "text"


class Camera(StrEnum):
    static = "static"
    moving = "moving"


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
        Task | None, typer.Option(help="What to find.  [default: regions, or moving with --camera]")
    ] = None,
    k: Annotated[int, typer.Option("-k", min=1, max=4096, help="regions: how many.")] = 4,
    temporal: Annotated[
        float, typer.Option(min=0, max=0.99, help="regions: how much to smooth across time.")
    ] = 0.0,
    camera: Annotated[
        Camera | None, typer.Option(help="moving: the camera.  [default: static]")
    ] = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Also write preview.mp4 to watch.")
    ] = False,
    force: options.Force = False,
    max_values: options.MaxValues = None,
    workers: options.Workers = 0,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Find regions, moving objects or text in each frame."""
    task = task or (Task.moving if camera else Task.regions)
    if temporal and task != Task.regions:
        raise typer.BadParameter("it goes with --task regions", param_hint="--temporal")
    from gpuseg.jobs import Video

    settings: dict[Task, dict[str, Any]] = {
        Task.regions: {"k": k, "temporal": temporal},
        Task.moving: {"camera": (camera or Camera.static).value},
        Task.text: {},
    }
    run_job(
        Video(task.value, **settings[task]), inputs, output, preview=preview, force=force,
        max_values=max_values, workers=workers, scheduler=scheduler, as_json=as_json, device=device,
    )  # fmt: skip
