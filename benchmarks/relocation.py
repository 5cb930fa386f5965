"""Run code that was written for CPU tensors on another device, for `--device` here and in the tests.

Each public method gets its picture moved to the device, and its result moved back. The methods
move their other arguments themselves.
"""

import dataclasses
import functools
from collections.abc import Callable

import torch
from torch import Tensor

import gpuseg
from gpuseg.image.inputs import as_batch
from gpuseg.image.raster import Raster, as_raster
from gpuseg.nn.layer import Layer


def relocate(device: str, patch: Callable[[object, str, object], None] = setattr) -> None:
    """From here on, gpuseg's methods, streams and layers compute on `device`."""
    for name in gpuseg.__all__:
        if name.islower() and callable(getattr(gpuseg, name)) and name != "use_backend":
            patch(gpuseg, name, _there_and_back(getattr(gpuseg, name), device))
    for name in ("segment", "moving_objects", "foreground"):
        patch(gpuseg.video, name, _streamed(getattr(gpuseg.video, name), device))
    force, run = gpuseg.use_backend, Layer._run
    if device != "cpu":
        patch(gpuseg, "use_backend", lambda name: force("triton" if name == "numba" else name))

    def run_there(layer: Layer, solve: Callable, name: str, *inputs: object) -> Tensor:
        if not _at_home(inputs[0]):
            return run(layer, solve, name, *inputs)
        return run(layer, solve, name, *(moved(x, device) for x in inputs)).cpu()

    patch(Layer, "_run", run_there)


def moved(value: object, device: str) -> object:
    """A tensor, a pixel graph or a result on that device, and anything else as it is."""
    if isinstance(value, gpuseg.graph.PixelGraph):
        return value.reweighted(value.weights.to(device))
    if isinstance(value, gpuseg.Result):
        names = (field.name for field in dataclasses.fields(value) if field.init)
        return dataclasses.replace(value, **{x: moved(getattr(value, x), device) for x in names})
    return value.to(device) if isinstance(value, Tensor | Raster) else value


def _at_home(value: object) -> bool:
    return not isinstance(value, Tensor) or (value.is_cpu and not torch.compiler.is_compiling())


def _there_and_back(method: Callable, device: str) -> Callable:
    @functools.wraps(method)
    def wrapper(first: object, *rest: object, **options: object) -> object:
        if not _at_home(first):
            return method(first, *rest, **options)
        is_picture = hasattr(first, "__array_interface__") and getattr(first, "ndim", 2) in (2, 3)
        if is_picture and method.__name__ != "learn_subspace":
            raster = as_raster("image", first)
            batch, layout = as_batch("image", raster)
            first = layout.picture(batch.values) if raster.valid is None else raster
        return moved(method(moved(first, device), *rest, **options), "cpu")

    return wrapper


def _streamed(method: Callable, device: str) -> Callable:
    @functools.wraps(method)
    def wrapper(*arguments: object, **options: object) -> object:
        return (
            moved(result, "cpu") for result in method(*arguments, **{"device": device} | options)
        )

    return wrapper
