"""k-means over the frames of a scene, with regions that keep their numbers."""

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv.lifting import Lift, drawn_in, extent, stretched, with_lift, without_far
from gpuseg.ops import nodata
from gpuseg.ops.assignment import nearest, region_means, renumber
from gpuseg.ops.color import brightness, count_colors
from gpuseg.ops.kmeans import NOWHERE, kmeans, lloyd
from gpuseg.runtime.deterministic import median

_SAMPLE = 12_000
# After this many frames the clusters are also found afresh. They replace the tracked ones only if
# they cost less than this share, which takes a real change in the scene.
_RETRY, _MUCH_BETTER = 12, 0.8
# A pixel changes region only when it is past the border by this many times its usual change between
# frames. Where the camera moves, that change is no noise, so the noise level caps it.
_HOLD, _CAP_PER_NOISE, _LEAST_CAP = 1.5, 3.0, 0.01


class Tracker:
    """Call it with each batch of a scene in turn."""

    def __init__(self, k: int, lift: Lift, seed: int) -> None:
        self._k, self._lift, self._seed = k, lift, seed
        self._ends: list[Tensor] = []
        # The last frame's labels, and a sample of its pixels in the frames' own units, and their labels.
        self._last: tuple[Tensor, Tensor, Tensor] | None = None
        self._age = 0

    def __call__(self, picture: Scaled, smoothed: Tensor, sigma: Tensor) -> Tensor:
        """Labels `(B, N)` for a `smoothed` batch in 0–1, whose frames had the noise `sigma`."""
        reach = None if picture.reach is None else picture.reach.flatten(2)
        pixels, channels = drawn_in(smoothed.flatten(2), reach), smoothed.shape[1]
        low, width = picture.low.flatten(2), picture.width.flatten(2)
        some = torch.arange(
            0, pixels.shape[2], (pixels.shape[2] // _SAMPLE) | 1, device=pixels.device
        )
        some = some[None] if picture.valid is None else nodata.ValidPlaces(picture.valid)[some]

        def few(points: Tensor, frames: slice = slice(None)) -> Tensor:
            """A sample of the valid pixels of those `frames`."""
            return points[frames].take_along_dim(some[frames, None], 2)

        features = with_lift(pixels, channels, self._lift)
        seen = extent(nodata.only_valid(features, picture.valid))
        ends = extent(torch.cat([*self._ends, *(end.permute(2, 1, 0) for end in seen)], 2))
        self._ends = list(without_far(ends, channels, reach))
        features = stretched(features, *self._ends)
        sample = few(features).transpose(0, 1).flatten(1)[None]

        if self._last is None:
            centers, labels = self._first_centers(picture, sample, few(pixels)), None
            before = few(features, slice(1))
        else:
            # Made again from the old pixels, because the scales may have moved since.
            labels, old, old_labels = self._last
            before = stretched(with_lift((old - low) / width, channels, self._lift), *self._ends)
            means, sizes = region_means(before, old_labels, self._k)
            centers = self._followed(picture, sample, means.where(sizes[..., None] > 0, NOWHERE))

        history = torch.cat([before, few(features)])
        usual = median(history.diff(dim=0).norm(dim=1), 1)
        margins = (_HOLD * usual).minimum(_LEAST_CAP + _CAP_PER_NOISE * sigma)
        found = []
        for frame, margin in zip(features.split(1), margins, strict=True):
            best = nearest(frame, centers)[0]
            labels = best if labels is None else _held(frame[0], centers[0], labels, best, margin)
            found.append(labels)
        last = slice(-1, None)
        own = torch.addcmul(low, few(pixels, last), width)
        self._last = found[-1], own, found[-1].take_along_dim(some[last], 1)
        return torch.cat(found)

    def _fresh(self, picture: Scaled, sample: Tensor, restarts: int) -> tuple[Tensor, Tensor]:
        colors = count_colors(picture.raw, self._k, picture.valid).amax(0, keepdim=True)
        return kmeans(sample, self._k, seed=self._seed, restarts=restarts, limit=colors)

    def _first_centers(self, picture: Scaled, sample: Tensor, pixels: Tensor) -> Tensor:
        """From dark to bright, and then those that stay empty."""
        labels, centers = self._fresh(picture, sample, 8)
        means, sizes = region_means(pixels.transpose(0, 1).flatten(1)[None], labels, self._k)
        order = renumber(labels, brightness(means, 2), sizes)[1]
        unused = torch.arange(self._k, device=order.device) >= (sizes > 0).sum()
        return centers.take_along_dim(order[..., None], 1).masked_fill(unused[:, None], NOWHERE)

    def _followed(self, picture: Scaled, sample: Tensor, centers: Tensor) -> Tensor:
        """The last centres moved to these frames, or much better ones under the same numbers."""
        from scipy.optimize import linear_sum_assignment

        tracked, before = lloyd(sample, centers[:, None]), centers
        centers, self._age = tracked.centers[:, 0], self._age + len(picture.raw)
        if self._age < _RETRY and not (centers == NOWHERE).any():
            return centers
        self._age = 0
        fresh = self._fresh(picture, sample, 3)[1]
        if nearest(sample, fresh)[1].mean() >= _MUCH_BETTER * tracked.cost:
            return centers
        # Each number goes to the new cluster that is nearest to where it was. An unused one is
        # equally far from all.
        distances = torch.cdist(before[0], fresh[0], compute_mode="donot_use_mm_for_euclid_dist")
        chosen = linear_sum_assignment(distances.clamp(max=10).sqrt().cpu().numpy())[1]
        return fresh[:, chosen.tolist()]


def _held(points: Tensor, centers: Tensor, before: Tensor, best: Tensor, margin: Tensor) -> Tensor:
    """`best`, except at the points that are less than `margin` past the border with their old region."""
    scores = torch.addmm(centers.square().sum(1, keepdim=True), centers, points, alpha=-2)
    distances = (centers[:, None] - centers).norm(dim=2).flatten() * (2 * margin)
    excess = scores.gather(0, before) - scores.gather(0, best)
    return before.where(
        excess < distances[None].gather(1, torch.add(best, before, alpha=len(centers))), best
    )
