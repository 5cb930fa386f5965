"""Draw the README's gallery from pictures that scikit-image ships: `python docs/gallery.py`."""

from pathlib import Path

import numpy as np
import torch
from skimage import data

import gpuseg
from gpuseg import viz


def tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.atleast_3d(array).copy()).permute(2, 0, 1) / 255


def main() -> None:
    noise = torch.randn(3, 256, 256, generator=torch.Generator().manual_seed(0))
    noisy = (tensor(data.astronaut()[::2, ::2]) + 0.12 * noise).clamp(0, 1)
    stain, marks = tensor(data.immunohistochemistry()[::2, ::2]), torch.zeros(256, 256).long()
    marks[12:16, 10:45], marks[160:164, 190:230] = 1, 2
    picked = np.arange(256) * 3 // 2
    coffee = tensor(data.coffee()[np.ix_(8 + picked, 100 + picked)])
    man = tensor(data.camera()[::2, ::2])
    page = tensor(data.page()[np.ix_(np.arange(256) // 2 + 4, np.arange(256) // 2)])
    mask = gpuseg.cutout(coffee, box=(38, 2, 212, 140)).mask
    columns = {
        "sat": (noisy, viz.to_rgb(gpuseg.sat(noisy, 6).piecewise)),
        "classify": (
            torch.where(marks > 0, viz.colorize(marks) / 255, stain),
            viz.overlay(stain, gpuseg.classify(stain, marks, locality=0, weight=2).labels),
        ),
        "cutout": (coffee, viz.to_rgb(torch.where(mask, coffee, 1))),
        "hierarchy": (man, viz.overlay(man, gpuseg.hierarchy(man).cut(regions=8))),
        "foreground": (page, viz.to_rgb(~gpuseg.foreground(page, preset="document").mask)),
    }
    inputs, results = zip(*columns.values(), strict=True)
    sheet = viz.contact_sheet(
        [*map(viz.to_rgb, inputs), *results], titles=["input"] * 5 + list(columns), columns=5
    )
    gpuseg.io.write_image(Path(__file__).with_name("gallery.jpg"), sheet)


if __name__ == "__main__":
    main()
