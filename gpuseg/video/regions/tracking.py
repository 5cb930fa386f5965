"""k-means over the frames of a scene, with regions that keep their numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.image.inputs import Scaled
from gpuseg.methods.aitv import far_values
from gpuseg.methods.aitv.lifting import Extent, Lift, stretched, with_lift
from gpuseg.ops import nodata
from gpuseg.ops.assignment import nearest, region_means, renumber
from gpuseg.ops.color import brightness, count_colors
from gpuseg.ops.kmeans import NOWHERE, kmeans, lloyd
from gpuseg.runtime.deterministic import median
from gpuseg.video.regions import defaults

# Further than any two centres in use are apart. It stands for the distance to an unused one.
_FAR = 10


class _Sample(NamedTuple):
    """Some valid pixels of each frame: their `places` `(1 or B, n)`, and values `(B, C or F, n)`."""

    places: Tensor
    colors: Tensor
    features: Tensor


class _LastFrame(NamedTuple):
    """A frame's labels, and its sampled pixels in the video's own units with their labels."""

    labels: Tensor
    sample_colors: Tensor
    sample_labels: Tensor


class Tracker:
    """Call it with each batch of a scene in turn."""

    def __init__(self, k: int, lift: Lift, seed: int) -> None:
        self._k = k
        self._lift = lift
        self._seed = seed
        self._extent: Extent | None = None
        self._last: _LastFrame | None = None
        self._frames_since_refresh = 0

    def __call__(self, picture: Scaled, smoothed: Tensor, sigma: Tensor) -> Tensor:
        """Labels `(B, N)` for a `smoothed` batch in 0–1, whose frames had the noise `sigma`."""
        reach = None if picture.reach is None else picture.reach.flatten(2)
        colors = far_values.compress(smoothed.flatten(2), reach)
        features = self._scaled_features(colors, picture.valid, reach)
        sample = _take_sample(colors, features, picture.valid)

        if self._last is None:
            previous_labels = None
            previous_features = sample.features[:1]
            centers = self._first_centers(picture, sample)
        else:
            previous_labels = self._last.labels
            previous_features = self._rescaled_features(self._last, picture)
            means, sizes = region_means(previous_features, self._last.sample_labels, self._k)
            centers = self._follow(picture, sample, means.where(sizes[..., None] > 0, NOWHERE))

        margins = _margins(previous_features, sample.features, sigma)
        labels = _label_frames(features, centers, margins, previous_labels)
        self._last = _remember(picture, sample, labels[-1])
        return torch.cat(labels)

    def _scaled_features(
        self, colors: Tensor, valid: Tensor | None, reach: Tensor | None
    ) -> Tensor:
        """Lift `colors`, and scale them by the extent of the scene so far."""
        channels = colors.shape[1]
        features = with_lift(colors, channels, self._lift)
        per_frame = Extent.of(nodata.only_valid(features, valid))
        # With the frames along the last axis, where the extent is taken.
        extremes = [end.permute(2, 1, 0) for end in per_frame]
        if self._extent is not None:
            extremes = [*self._extent, *extremes]
        self._extent = far_values.limit_extent(Extent.of(torch.cat(extremes, 2)), channels, reach)
        return stretched(features, self._extent)

    def _rescaled_features(self, last: _LastFrame, picture: Scaled) -> Tensor:
        """The features of the last frame's sample, on the scales that hold now."""
        assert self._extent is not None
        colors = (last.sample_colors - picture.low.flatten(2)) / picture.width.flatten(2)
        return stretched(with_lift(colors, colors.shape[1], self._lift), self._extent)

    def _cluster(self, picture: Scaled, points: Tensor, restarts: int) -> tuple[Tensor, Tensor]:
        """Labels and centres that owe nothing to earlier frames."""
        colors = count_colors(picture.raw, self._k, picture.valid).amax(0, keepdim=True)
        return kmeans(points, self._k, seed=self._seed, restarts=restarts, limit=colors)

    def _first_centers(self, picture: Scaled, sample: _Sample) -> Tensor:
        """From dark to bright, and then those that stay empty."""
        labels, centers = self._cluster(picture, _pooled(sample.features), defaults.FIRST_RESTARTS)
        means, sizes = region_means(_pooled(sample.colors), labels, self._k)
        _, order = renumber(labels, brightness(means, 2), sizes)
        is_unused = torch.arange(self._k, device=order.device) >= (sizes > 0).sum()
        return centers.take_along_dim(order[..., None], 1).masked_fill(is_unused[:, None], NOWHERE)

    def _follow(self, picture: Scaled, sample: _Sample, previous: Tensor) -> Tensor:
        """The `previous` centres moved to these frames, or much better ones under their numbers."""
        points = _pooled(sample.features)
        tracked = lloyd(points, previous[:, None])
        centers = tracked.centers[:, 0]
        self._frames_since_refresh += len(picture.raw)
        is_due = self._frames_since_refresh >= defaults.REFRESH_FRAMES
        if not is_due and not (centers == NOWHERE).any():
            return centers

        self._frames_since_refresh = 0
        _, fresh = self._cluster(picture, points, defaults.REFRESH_RESTARTS)
        _, costs = nearest(points, fresh)
        if costs.mean() >= defaults.REFRESH_COST_RATIO * tracked.cost:
            return centers
        return _match(fresh, previous)


def _take_sample(colors: Tensor, features: Tensor, valid: Tensor | None) -> _Sample:
    count = colors.shape[2]
    # An odd stride does not fall on the same columns in every row of an even width.
    stride = (count // defaults.SAMPLE_PIXELS) | 1
    evenly = torch.arange(0, count, stride, device=colors.device)
    places = evenly[None] if valid is None else nodata.ValidPlaces(valid)[evenly]
    return _Sample(
        places=places,
        colors=colors.take_along_dim(places[:, None], 2),
        features=features.take_along_dim(places[:, None], 2),
    )


def _pooled(points: Tensor) -> Tensor:
    """The points `(B, F, n)` of all frames as one set, `(1, F, B·n)`."""
    return points.transpose(0, 1).flatten(1)[None]


def _match(fresh: Tensor, previous: Tensor) -> Tensor:
    """The `fresh` centres, each under the number of a `previous` one that was near it."""
    from scipy.optimize import linear_sum_assignment

    distances = torch.cdist(previous[0], fresh[0], compute_mode="donot_use_mm_for_euclid_dist")
    # An unused number is equally far from all.
    costs = distances.clamp(max=_FAR).sqrt()
    _, chosen = linear_sum_assignment(costs.cpu().numpy())
    return fresh[:, chosen.tolist()]


def _margins(previous: Tensor, features: Tensor, sigma: Tensor) -> Tensor:
    """For each frame, how far past a border a pixel must be to change region."""
    changes = torch.cat([previous, features]).diff(dim=0).norm(dim=1)
    cap = defaults.MARGIN_FLOOR + defaults.MARGIN_PER_NOISE * sigma
    return (defaults.HYSTERESIS * median(changes, 1)).minimum(cap)


def _label_frames(
    features: Tensor, centers: Tensor, margins: Tensor, previous: Tensor | None
) -> list[Tensor]:
    """The labels `(1, N)` of each frame in turn, with hysteresis against the frame before."""
    frames = []
    for frame, margin in zip(features.split(1), margins, strict=True):
        labels, _ = nearest(frame, centers)
        if previous is not None:
            labels = _hysteresis(frame[0], centers[0], previous, labels, margin)
        frames.append(labels)
        previous = labels
    return frames


def _hysteresis(
    points: Tensor, centers: Tensor, previous: Tensor, best: Tensor, margin: Tensor
) -> Tensor:
    """`best`, except at points that are less than `margin` past the border with their last region."""
    # Squared distances to the centres, less the point's own squared norm.
    scores = torch.addmm(centers.square().sum(1, keepdim=True), centers, points, alpha=-2)
    excess = scores.gather(0, previous) - scores.gather(0, best)
    # A point that is d past the border between centres a and b has an excess of 2d‖a − b‖.
    thresholds = (centers[:, None] - centers).norm(dim=2).flatten() * (2 * margin)
    pairs = torch.add(best, previous, alpha=len(centers))
    return previous.where(excess < thresholds[None].gather(1, pairs), best)


def _remember(picture: Scaled, sample: _Sample, labels: Tensor) -> _LastFrame:
    """The batch's last frame, in the video's own units because the scales may move."""
    colors = torch.addcmul(picture.low.flatten(2), sample.colors[-1:], picture.width.flatten(2))
    return _LastFrame(labels, colors, labels.take_along_dim(sample.places[-1:], 1))
