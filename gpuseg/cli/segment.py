"""`gpuseg segment`."""

from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpuseg
from gpuseg.cli import options
from gpuseg.cli.batch import Facts, run_each, save_labels
from gpuseg.cli.targets import Target, plan

if TYPE_CHECKING:
    from torch import Tensor


class Method(StrEnum):
    sat = "sat"
    ncut = "ncut"


class Noise(StrEnum):
    gaussian = "gaussian"
    impulse = "impulse"
    poisson = "poisson"


def segment(
    inputs: options.Inputs,
    output: options.Output,
    k: Annotated[int, typer.Option("-k", min=1, max=4096, help="The number of regions.")] = 4,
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
    seed: options.Seed = 0,
    preview: options.Preview = False,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Split pictures into regions, and write their labels."""
    if method != Method.sat and (fidelity or blur or noise != Noise.gaussian):
        raise typer.BadParameter(
            "--fidelity, --noise and --blur go with sat", param_hint="--method"
        )
    targets = plan(inputs, output, roles=["preview"] * preview)

    def work(image: "Tensor", target: Target) -> Facts:
        save = partial(save_labels, target, image, preview=preview)
        facts: Facts = {"method": method.value, "k": k}
        if method == Method.ncut:
            cut = gpuseg.ncut(image, k, seed=seed)
            return facts | save(cut.labels, cut, detail=cut.embedding)
        settings: dict[str, Any] = {"fidelity": fidelity, "noise": noise.value, "seed": seed}
        result = gpuseg.sat(image, k, blur=gpuseg.blur.gaussian(blur) if blur else None, **settings)
        return facts | save(result.labels, result) | {"fidelity": float(result.fidelity)}

    run_each(targets, work, device=device, as_json=as_json)
