"""`gpuseg text`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

import gpuseg
from gpuseg.cli import options
from gpuseg.cli.batch import Facts, run_each, save_labels
from gpuseg.cli.targets import Target, plan

if TYPE_CHECKING:
    from torch import Tensor


class Preset(StrEnum):
    screen = "screen"
    document = "document"


def text(
    inputs: options.Inputs,
    output: options.Output,
    preset: Annotated[
        Preset, typer.Option(help="Screenshots and slides, or scans.")
    ] = Preset.screen,
    layers: Annotated[
        bool,
        typer.Option("--layers", help="Also write NAME.background.png and NAME.foreground.png."),
    ] = False,
    stroke: Annotated[int, typer.Option(min=1, help="screen: the widest stroke, in pixels.")] = 25,
    preview: options.Preview = False,
    as_json: options.Json = False,
    device: options.Device = None,
) -> None:
    """Find text and line graphics, and write their mask: 255 on them, and else 0."""
    targets = plan(
        inputs, output, roles=["preview"] * preview + ["background", "foreground"] * layers
    )

    def work(image: "Tensor", target: Target) -> Facts:
        from gpuseg.ops.morphology import dilated

        settings: dict[str, Any] = {"preset": preset.value, "stroke": stroke}
        result = gpuseg.foreground(image, **settings)
        facts = save_labels(target, image, result.mask, result, preview=preview)
        if layers:
            gpuseg.io.write_image(target.beside("background"), result.background)
            # With the pixels that the background has filled in, so that the layers give the picture.
            gpuseg.io.write_image(
                target.beside("foreground"), image, opacity=dilated(result.mask, 1)
            )
        return {"preset": preset.value, **facts, "area": int(result.mask.sum())}

    run_each(targets, work, device=device, as_json=as_json)
