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
    pfe = "pfe"
    hierarchy = "hierarchy"


class Noise(StrEnum):
    gaussian = "gaussian"
    impulse = "impulse"
    poisson = "poisson"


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
    ucm: Annotated[
        bool, typer.Option("--ucm", help="hierarchy: also write its contour map as NAME.ucm.npy.")
    ] = False,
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
    if ucm and method != Method.hierarchy:
        raise typer.BadParameter("it goes with --method hierarchy", param_hint="--ucm")
    targets = plan(inputs, output, roles=["preview"] * preview + ["ucm.npy"] * ucm)
    count = k or 4

    def work(image: "Tensor", target: Target) -> Facts:
        from gpuseg.io.bsds import write_contour_map

        save = partial(save_labels, target, image, preview=preview)
        facts: Facts = {"method": method.value, "k": k if method == Method.hierarchy else count}
        if method == Method.ncut:
            cut = gpuseg.ncut(image, count, seed=seed)
            return facts | save(cut.labels, cut, detail=cut.embedding)
        if method == Method.pfe:
            flat = gpuseg.pfe_segment(image, count, seed=seed)
            return facts | save(flat.labels, flat, detail=flat.embedding)
        if method == Method.hierarchy:
            tree = gpuseg.hierarchy(image, seed=seed)
            if ucm:
                write_contour_map(target.beside("ucm.npy"), tree.ucm)
            return facts | save(tree.cut(regions=k), tree, detail=-tree.ucm[2::2, 2::2])
        settings: dict[str, Any] = {"fidelity": fidelity, "noise": noise.value, "seed": seed}
        result = gpuseg.sat(
            image, count, blur=gpuseg.blur.gaussian(blur) if blur else None, **settings
        )
        return facts | save(result.labels, result) | {"fidelity": float(result.fidelity)}

    run_each(targets, work, device=device, as_json=as_json)
