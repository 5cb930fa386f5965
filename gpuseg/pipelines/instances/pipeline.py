"""`instances`: find compact objects, or take a mask of them, and split those that touch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from gpuseg import viz
from gpuseg.core import checks, notes
from gpuseg.core.notes import with_notes
from gpuseg.core.results import Result
from gpuseg.core.tensors import Array
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike, Raster
from gpuseg.methods.aitv.smoothing import smooth
from gpuseg.ops import nodata
from gpuseg.ops.grid import Grid
from gpuseg.ops.noise import contrast
from gpuseg.pipelines.instances import blobs, defaults, foreground, splitting
from gpuseg.runtime.precision import full_precision
from gpuseg.scribbles.maps import as_map

Shade: TypeAlias = Literal["auto", "bright", "dark"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InstancesResult(Result):
    """What `instances` returns. No solver runs to a tolerance, so `converged` is always true.

    Attributes:
        labels: 0 on the background, 1 to `count` on the objects, and −1 where data is missing.
        count: The number of objects.
        diameter: The usual diameter in pixels, as it was given or estimated.
    """

    labels: Tensor
    count: Tensor
    diameter: Tensor

    def _panels(self) -> list[Tensor]:
        labels = self._first(self.labels)
        return [viz.colorize(labels[len(labels) // 2] if labels.ndim == 3 else labels)]


class _Options(NamedTuple):
    radius: float | None
    shade: Shade
    min_size: int | None
    grid: Grid


class _Objects(NamedTuple):
    """One sample's labels on the host, and the radius that they were found with."""

    labels: Array
    radius: float


@with_notes
@full_precision
def instances(
    image: ImageLike,
    mask: ImageLike | None = None,
    *,
    diameter: float | None = None,
    objects: Shade = "auto",
    min_size: int | None = None,
    spacing: Sequence[float] | None = None,
) -> InstancesResult:
    """Find compact objects of about one size, such as nuclei, and give each a number.

    Args:
        image: A picture, a volume or a batch. Several channels count by their mean.
        mask: Split this instead of looking for objects. It is true, or above 0, on them.
        diameter: That of a usual object in pixels, along the finest axis. Higher splits less, and
            drops larger debris. None is estimated for each picture.
        objects: Whether they are `"bright"` or `"dark"` beside their background. `"auto"` judges by
            the picture, and gives a note if they are dark; or it judges by the `mask`.
        min_size: Objects of fewer pixels are dropped. None is 0.15 of a usual object, but keeps
            all of a `mask`.
        spacing: The size of a pixel or voxel along each axis. Only the ratios count.

    Examples:
        >>> import gpuseg, torch
        >>> y, x = torch.meshgrid(torch.arange(48), torch.arange(64), indexing="ij")
        >>> touching = ((y - 24) ** 2 + ((x - 32).abs() - 8) ** 2 < 90).float()
        >>> int(gpuseg.instances(touching).count)
        2
    """
    radius = None if diameter is None else checks.number("diameter", diameter, least=1) / 2
    checks.choice("objects", objects, get_args(Shade))
    if min_size is not None:
        checks.integer("min_size", min_size, least=0)
    picture = as_scaled("image", image, volumes=True, guess="flaws")
    brightness = picture.data.detach().mean(1, keepdim=True).float()
    options = _Options(
        radius, objects, min_size, Grid.of(brightness, spacing=picture.spacing(spacing))
    )
    masks = None if mask is None else _checked_masks(mask, picture)

    labels = brightness.new_empty(brightness[:, 0].shape, dtype=torch.int64)
    radii = []
    for index, sample in enumerate(brightness.split(1) if len(brightness) else ()):
        valid = nodata.part(picture.valid, (index, None))
        if masks is None:
            found = _find(sample, valid, options)
        else:
            found = _split_given(sample, valid, masks[index], options)
        labels[index] = torch.from_numpy(found.labels)
        radii.append(found.radius)

    samples = picture.layout.samples
    count = labels.flatten(1).amax(1)
    return InstancesResult(
        labels=samples(nodata.marked(labels, picture.valid)),
        count=samples(count),
        diameter=samples(2 * picture.low.new_tensor(radii)),
        converged=samples(count >= 0),
        iterations=samples(torch.zeros_like(count)),
    )


def _checked_masks(mask: ImageLike, picture: Scaled) -> Array:
    values = as_map("mask", mask, picture.raw, valid=picture.valid)
    if values.is_floating_point():
        checks.refuse("mask", values.frac() != 0, "a fraction", "threshold it first")
    return (values > 0).numpy(force=True)


def _find(brightness: Tensor, valid: Tensor | None, options: _Options) -> _Objects:
    """The stages for one sample with no mask."""
    grid = options.grid
    noise = foreground.white_noise(brightness, valid)
    clean = _denoised(brightness, valid, noise, grid)
    is_dark, radius = _shade_and_radius(foreground.without_extremes(clean, valid), noise, options)
    excess = foreground.without_background(-clean if is_dark else clean, valid, radius)
    mask = _on_host(foreground.find_foreground(excess, valid, radius, grid))
    if not mask.any():
        return _Objects(np.zeros(mask.shape, np.int64), radius)

    above = _on_host(excess)
    labels = splitting.split(mask, above, radius, grid)
    if valid is not None:
        labels *= _on_host(valid)
    min_size = options.min_size
    if min_size is None:
        min_size = round(defaults.LEAST_AREA * splitting.usual_volume(radius, grid))
    is_real = splitting.significant(labels, above, noise)
    return _Objects(splitting.renumbered(labels, min_size, is_real), radius)


def _split_given(
    brightness: Tensor, valid: Tensor | None, mask: Array, options: _Options
) -> _Objects:
    """The stages for one sample with a mask. Its holes count as filled, but stay background."""
    grid = options.grid
    if not mask.any():
        return _Objects(np.zeros(mask.shape, np.int64), options.radius or 0)
    radius = options.radius or splitting.mask_radius(mask, grid)
    if _is_dark_inside(_on_host(brightness), mask, options.shade):
        brightness = -brightness
    noise = foreground.white_noise(brightness, valid)
    excess = foreground.without_background(_denoised(brightness, valid, noise, grid), valid, radius)
    labels = splitting.split(mask, _on_host(excess), radius, grid)
    return _Objects(splitting.renumbered(labels * mask, options.min_size or 0, True), radius)


def _denoised(brightness: Tensor, valid: Tensor | None, noise: float, grid: Grid) -> Tensor:
    if noise <= defaults.NOISY * float(contrast(brightness, valid)):
        return brightness
    stated = Raster(brightness, value_range=(float(brightness.min()), float(brightness.max())))
    spacing = [1 / scale for scale in grid.scales]
    return smooth(stated, spacing=spacing, tol=1e-2).image


def _shade_and_radius(brightness: Tensor, noise: float, options: _Options) -> tuple[bool, float]:
    """Whether the objects are dark, and their usual radius."""
    is_dark = options.shade == "dark"
    if options.shade != "auto" and options.radius:
        return is_dark, options.radius
    survey = blobs.survey_blobs(foreground.as_planes(brightness), noise)
    if options.shade == "auto" and survey.dark.response > survey.bright.response:
        is_dark = True
        notes.record(
            "dark_objects",
            "the objects are taken to be darker than their background. To state it, pass "
            'objects="bright" or "dark", or --objects',
        )
    return is_dark, options.radius or (survey.dark if is_dark else survey.bright).radius


def _is_dark_inside(brightness: Array, mask: Array, shade: Shade) -> bool:
    if shade != "auto":
        return shade == "dark"
    return bool(brightness[mask].mean() < brightness.mean())


def _on_host(sample: Tensor) -> Array:
    return sample[0, 0].numpy(force=True)
