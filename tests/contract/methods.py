"""Every public method, as a function of one picture. A new method joins the suite here."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import torch

import gpuseg
from tests.scenes import photo


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    run: Callable
    # The field that is continuous in the input, if there is one.
    soft: str | None = None
    # Fields that are pictures in the input's units.
    pictures: tuple[str, ...] = ()
    volumes: bool = False
    # False where the input's values mean something, as probabilities do.
    takes_any_scale: bool = True
    # Makes a stand-in for `run` on fake tensors, where `run` has steps on the host.
    on_device: Callable | None = None

    def answer(self, image, **options):
        """The field that users look at."""
        result = self.run(image, **options)
        if hasattr(result, "cut"):
            return result.cut(regions=2)
        name = next((name for name in ("labels", "mask") if hasattr(result, name)), self.soft)
        return getattr(result, name)


def strokes(image):
    """Class 1 at the centre and class 2 along the top, where `image` has a size to mark."""
    shape = () if isinstance(image, gpuseg.Raster) else np.shape(image)
    if isinstance(image, gpuseg.Raster):
        size = image.sizes("ZYX")
    elif isinstance(image, torch.Tensor):
        size = shape[-3:] if len(shape) == 5 else shape[-2:]
    else:
        size = shape[:2] if len(shape) > 1 else (1, 1)
    marks = np.zeros(size, np.int64)
    marks[..., :2, :] = 2
    marks[..., size[-2] // 2 : size[-2] // 2 + 2, size[-1] * 2 // 5 : size[-1] * 3 // 5 + 1] = 1
    return marks


@functools.cache
def trained():
    return gpuseg.classify(photo(), strokes(photo())).model


# PFE at its usual size would take most of the suite's time.
_SMALL = {"radius": 1.5, "working_pixels": 120}


def _hierarchy_on_device(image, **options):
    """All of `hierarchy` before its watershed."""
    return gpuseg.pfe(image, boundaries=gpuseg.boundaries(image), init="color", **_SMALL, **options)


METHODS = [
    Method("smooth", gpuseg.smooth, "image", ("image",), volumes=True),
    Method(
        "sat",
        lambda image, **options: gpuseg.sat(image, 2, **options),
        "smoothed",
        ("smoothed", "piecewise"),
        volumes=True,
    ),
    Method("segsalsa", gpuseg.segsalsa, "field", volumes=True, takes_any_scale=False),
    Method(
        "classify",
        lambda image, **options: gpuseg.classify(image, strokes(image), **options),
        "field",
        volumes=True,
        on_device=lambda: functools.partial(gpuseg.classify, model=trained()),
    ),
    Method("ncut", lambda image, **options: gpuseg.ncut(image, 2, **options), "embedding"),
    Method("dncut", gpuseg.dncut, "field"),
    Method(
        "cutout", lambda image, **options: gpuseg.cutout(image, strokes(image), **options), "field"
    ),
    Method("pfe", functools.partial(gpuseg.pfe, init="color", **_SMALL), "embedding"),
    Method(
        "pfe_segment",
        lambda image, **options: gpuseg.pfe_segment(image, 2, **_SMALL, **options),
        "embedding",
    ),
    Method(
        "hierarchy",
        functools.partial(gpuseg.hierarchy, embedding="pfe"),
        on_device=lambda: _hierarchy_on_device,
    ),
    Method("foreground", gpuseg.foreground, "background", ("background",)),
    Method(
        "foreground:document",
        functools.partial(gpuseg.foreground, preset="document"),
        "background",
        ("background",),
    ),
    Method("masked_decomposition", gpuseg.masked_decomposition, "coverage"),
]


def tensors(result):
    values = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return {name: value for name, value in values.items() if isinstance(value, torch.Tensor)}


def assert_alike(first, second):
    """Equal but for rounding, which may move a few edge pixels."""
    assert first.shape == second.shape
    differs = (first - second).abs() > 2e-3 if first.is_floating_point() else first != second
    assert first.isfinite().all()
    assert second.isfinite().all()
    assert differs.float().mean() < 0.003
