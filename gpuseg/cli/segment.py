"""`gpuseg segment`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

import gpuseg
from gpuseg.cli import defaults, options
from gpuseg.cli.job import Job, job_command


class Method(StrEnum):
    sat = "sat"
    ncut = "ncut"
    pfe = "pfe"
    hierarchy = "hierarchy"


class Noise(StrEnum):
    gaussian = "gaussian"
    impulse = "impulse"
    poisson = "poisson"


@job_command(without=("dpi",))
def segment(
    inputs: options.Inputs,
    output: options.Output,
    k: Annotated[
        int | None,
        typer.Option(
            "-k", min=1, max=4096, help="The number of regions.  [default: 4; hierarchy finds it]"
        ),
    ] = None,
    method: Annotated[Method, typer.Option(help="How to find them.")] = Method.sat,
    fidelity: Annotated[
        float | None,
        typer.Option(
            callback=options.positive, help="sat: lower is smoother.  [default: from the noise]"
        ),
    ] = None,
    noise: Annotated[Noise, typer.Option(help="sat: the kind of noise.")] = Noise.gaussian,
    blur: Annotated[
        float | None,
        typer.Option(
            callback=options.positive,
            max=100,
            help="sat: undo a Gaussian blur of this many pixels.",
        ),
    ] = None,
    min_size: Annotated[
        int | None,
        typer.Option(
            min=0, help="sat: join smaller pieces to a neighbour.  [default: faint ones under 10]"
        ),
    ] = None,
    ucm: Annotated[
        bool, typer.Option("--ucm", help="hierarchy: also write its contour map as NAME.ucm.npy.")
    ] = False,
    backbone: options.Backbone = None,
    seed: options.Seed = defaults.SEED,
) -> Job:
    """Split pictures into regions, and write their labels."""
    if method == Method.sat:
        options.refuse("it goes with --method ncut, pfe or hierarchy", backbone=backbone)
    elif fidelity or blur or noise != Noise.gaussian:
        message = "--fidelity, --noise and --blur go with sat"
        raise typer.BadParameter(message, param_hint="--method")
    else:
        options.refuse("it goes with --method sat", min_size=min_size is not None)
    if method != Method.hierarchy:
        options.refuse("it goes with --method hierarchy", ucm=ucm)
    from gpuseg.jobs import Segment

    settings: dict[str, Any] = {"method": method.value, "ucm": ucm, "seed": seed}
    if method == Method.sat:
        kernel = gpuseg.blur.gaussian(blur) if blur else None
        settings |= {"fidelity": fidelity, "noise": noise.value, "blur": kernel}
        settings |= options.given(min_size=min_size)
    else:
        settings["backbone"] = backbone
    return Job(Segment(k, **settings), inputs, output)
