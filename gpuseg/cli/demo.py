"""`gpuseg demo`."""

from pathlib import Path
from typing import Annotated

import typer

import gpuseg
from gpuseg.cli import console, options

# The deviation of the added noise, as a share of white.
_NOISE = 0.15
_REGIONS = 5


def demo(
    output: Annotated[
        Path, typer.Option("-o", "--output", help="The picture to write, or a folder for demo.png.")
    ] = Path("demo.png"),
    device: options.Device = None,
) -> None:
    """Segment a noisy photograph, and draw the input, the smoothed picture and the regions."""
    import torch
    from skimage import data

    clean = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy = (clean + _NOISE * noise).clamp(0, 1).to(options.open_device(device))
    result = gpuseg.sat(noisy, _REGIONS)
    panels = [gpuseg.viz.to_rgb(picture) for picture in (noisy, result.smoothed, result.piecewise)]
    titles = ["Input", "Smoothed", f"{_REGIONS} regions"]
    if output.is_dir() or not output.suffix:
        output /= "demo.png"
    gpuseg.io.write_image(output, gpuseg.viz.contact_sheet(panels, titles=titles))
    console.inform(f"Wrote {output}")
