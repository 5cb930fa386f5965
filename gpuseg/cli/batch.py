"""Run a command's work on each input. One bad file does not stop the rest."""

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import typer

from gpuseg.cli import console
from gpuseg.cli.targets import Target
from gpuseg.core.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

    from gpuseg.core.results import Result

Facts = dict[str, object]


def run_each(
    targets: Sequence[Target],
    work: Callable[["Tensor", Target], Facts],
    *,
    device: str | None,
    as_json: bool,
) -> None:
    """Call `work` with each picture on the device, report on it, and exit with 1 if any failed."""
    import torch

    from gpuseg.cli.options import open_device
    from gpuseg.io import read_image

    place = open_device(device)
    failures = 0
    for target in console.progress(targets, "Segmenting"):
        facts: Facts = {"input": str(target.source)}
        start = time.perf_counter()
        try:
            with console.plain_warnings(target.source):
                image = read_image(target.source, variable=target.variable)
                found = work(image.to(place), target)
        except (InputError, OSError, MemoryError, torch.OutOfMemoryError) as error:
            failures += 1
            facts["error"] = message = console.describe(error)
            console.complain(
                message if str(target.source) in message else f"{target.source}: {message}"
            )
        else:
            facts |= {
                "output": str(target.output),
                "height": image.shape[1],
                "width": image.shape[2],
            }
            facts |= {
                **found,
                "device": str(place),
                "seconds": round(time.perf_counter() - start, 3),
            }
            if not as_json:
                console.say(f"{target.source} -> {target.output}")
        if as_json:
            console.print_facts(facts)
    if len(targets) > 1:
        console.say(f"{len(targets) - failures} done, {failures} failed")
    if failures:
        raise typer.Exit(1)


def save_labels(
    target: Target,
    image: "Tensor",
    labels: "Tensor",
    result: "Result",
    *,
    preview: bool,
    transparent: bool = False,
    detail: "Tensor | None" = None,
) -> Facts:
    """Write the labels, and if wanted the preview, with `detail` beside it. Returns facts."""
    from gpuseg import io, viz

    if transparent:
        io.write_image(target.output, image, opacity=labels)
    else:
        io.write_labels(target.output, labels)
    facts: Facts = {
        "regions": len(labels.unique()),
        "iterations": int(result.iterations),
        "converged": bool(result.converged),
    }
    if preview:
        panels = [viz.overlay(image, labels), *([] if detail is None else [viz.stretched(detail)])]
        io.write_image(target.beside("preview"), viz.contact_sheet(panels))
        facts["preview"] = str(target.beside("preview"))
    return facts
