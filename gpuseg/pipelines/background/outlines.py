"""Things that are too faint, plain, small or thin for the mask's step, but have a sharp outline.

Each piece that differs from the background by more than noise is cut at half of its own contrast.
An object's difference ends at that cut. That of a soft shadow or a lamp goes on beyond it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpuseg.core.tensors import Array
from gpuseg.ops.morphology import dilated, eroded
from gpuseg.pipelines.background import defaults
from gpuseg.pipelines.background.measures import noise_sample


class Outlined(NamedTuple):
    """The masks of the things with an outline, and whether a large change was refused for lack of one."""

    masks: Tensor
    saw_soft_change: bool


class Limits(NamedTuple):
    """What a thing must have.

    Attributes:
        area: In pixels.
        evidence: The sum of its squared differences, each over its threshold.
        faintest_caster: The contrast above which nothing stronger moves that could cast it as a
            shadow. Its outline may then be more blurred.
        drops_ghosts: Whether the outline must be the frame's, and not the background's.
    """

    area: float
    evidence: float
    faintest_caster: float
    drops_ghosts: bool


class Comparison(NamedTuple):
    """Frames `(T, C, H, W)` with their `gain`, and the `scene`.

    Attributes:
        differences: Between the two, softened and squared; and `thresholds` for those.
    """

    frames: Tensor
    gain: Tensor
    scene: Tensor
    differences: Tensor
    thresholds: Tensor


class _Pieces(NamedTuple):
    """Some pixels by their flat `places`, and the number of the piece that each belongs to."""

    places: Array
    owners: Array
    piece_count: int

    def totals(self, weights: Array | None = None) -> Array:
        return np.bincount(self.owners, weights, self.piece_count + 1)

    def only(self, chosen: Array) -> "_Pieces":
        return _Pieces(self.places[chosen], self.owners[chosen], self.piece_count)


def outlined(comparison: Comparison, masks: Tensor, limits: Limits) -> Outlined:
    """What to add to `masks`."""
    frames, gains, scene, differences, floor = (part.numpy(force=True) for part in comparison)
    known = masks.numpy(force=True)
    found = np.zeros_like(known)
    saw_soft_change = False
    for index, plane in enumerate(differences[:, 0]):
        # A frame may be noisier than the background was, as after a codec's key frame.
        noise = _median(noise_sample(noise_sample(plane)))
        thresholds = np.maximum(floor[0, 0], defaults.FAINT_OVER_MEDIAN * noise)
        cores, contrast = _missed_cores(plane, thresholds, known[index, 0], limits)
        if len(cores.places) == 0:
            continue
        band, inner_places = _band_beyond(cores, plane.shape)
        spill = band.totals(plane.ravel()[band.places] - noise)
        has_no_caster = contrast > limits.faintest_caster**2
        most_spill = np.where(has_no_caster, defaults.MOST_BLUR, defaults.MOST_SPILL)
        is_object = spill < most_spill**2 * contrast * band.totals()
        is_large = cores.totals() > defaults.NOTED_SHARE * plane.size
        saw_soft_change |= bool((is_large & ~is_object).any())
        if limits.drops_ghosts:
            in_frame = _step(frames[index], band, inner_places, gains[index, :, 0, 0])
            in_scene = _step(scene[0], band, inner_places, np.ones(len(scene[0])))
            is_object &= in_scene <= defaults.SMALL_GHOST_OUTLINE * in_frame
        found[index].flat[cores.places[is_object[cores.owners]]] = True
    added = torch.from_numpy(found).to(masks.device)
    if found.any():
        # Noise leaves pinholes in a faint thing.
        added = eroded(dilated(added, 1), 1)
    return Outlined(added, saw_soft_change)


def _missed_cores(
    plane: Array, thresholds: Array, mask: Array, limits: Limits
) -> tuple[_Pieces, Array]:
    """The pieces that `mask` lacks, each cut at half of its contrast; and those contrasts, squared."""
    from scipy import ndimage

    differs = plane > thresholds
    labels, count = ndimage.label(differs, np.ones((3, 3)))
    places = np.flatnonzero(differs)
    pieces = _Pieces(places, labels.ravel()[places].astype(np.intp), count)
    values = plane.ravel()[places].astype(float)
    # Weighted by the differences themselves, so that a faint fringe does not lower it.
    contrast = pieces.totals(values**2) / np.maximum(pieces.totals(values), 1e-30)
    cores = pieces.only(values > contrast[pieces.owners] / 4)

    area = cores.totals()
    is_missed = cores.totals(mask.ravel()[cores.places]) < defaults.FOUND_SHARE * area
    evidence = cores.totals(plane.ravel()[cores.places] / thresholds.ravel()[cores.places])
    is_candidate = is_missed & (evidence >= limits.evidence) & (area >= limits.area)
    return cores.only(is_candidate[cores.owners]), contrast


def _band_beyond(cores: _Pieces, shape: tuple[int, ...]) -> tuple[_Pieces, Array]:
    """A band that begins one pixel from each outline; and for each of its pixels, one inside."""
    height, width = shape
    rows, columns = np.divmod(cores.places, width)
    is_beyond = np.ones((height + 2, width + 2), bool)
    padded_places = (rows + 1) * (width + 2) + columns + 1
    for step in (0, 1, -1, width + 2, -width - 2):
        is_beyond.ravel()[padded_places + step] = False

    down, across = defaults.OUTLINE_REACH * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[..., None]
    there = (rows + down).clip(0, height - 1) * width + (columns + across).clip(0, width - 1)
    direction, source = is_beyond[1:-1, 1:-1].ravel()[there].nonzero()
    band = _Pieces(there[direction, source], cores.owners[source], cores.piece_count)
    return band, cores.places[source]


def _step(picture: Array, band: _Pieces, inner_places: Array, gain: Array) -> Array:
    """How far each piece stands out from its band in this picture, summed over the band."""
    planes = picture.reshape(len(picture), -1)
    steps = (planes[:, inner_places] - planes[:, band.places]) / gain[:, None]
    lengths: Array = np.linalg.norm([band.totals(step) for step in steps], axis=0)
    return lengths


def _median(values: Array) -> float:
    return float(np.partition(values, values.size // 2, None)[values.size // 2])
