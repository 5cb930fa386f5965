"""`cutout` with no prompt. Each set is scored by probes that were fitted on the other three."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import gpuseg
from benchmarks import datasets
from benchmarks.measure import Table
from gpuseg.backbones.backbone import Tokens
from gpuseg.image.inputs import as_scaled
from gpuseg.pipelines.cutout import guess
from gpuseg.pipelines.priors import subject

# The ridge of each probe.
_RIDGES = (0.15, 0.05)
# Added to a subject's share of its picture, whose inverse is that picture's weight.
_SHARE_FLOOR = 0.1
# The least side of a close-up, in pixels.
_LEAST_CLOSE_UP = 48
_CACHE = Path.home() / ".cache/gpuseg/tokens"


class Scene(NamedTuple):
    image: np.ndarray
    truth: np.ndarray
    tokens: Tokens


def _tokens(backbone: gpuseg.Backbone, image: np.ndarray) -> Tokens:
    """They are kept on disk, since they take most of the time."""
    path = _CACHE / hashlib.sha256(repr(backbone).encode() + image.tobytes()).hexdigest()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        layers, share = backbone._tokens(as_scaled("image", image))
        torch.save((layers[-2:], share), path)
    return Tokens(*torch.load(path))


def scenes_of(data: Path, name: str, backbone: gpuseg.Backbone) -> list[Scene]:
    return [Scene(x, y, _tokens(backbone, x)) for x, y in datasets.subjects(data, name)]


def _close_up(scene: Scene, backbone: gpuseg.Backbone) -> Scene:
    """The upper part of the subject, cut so that it reaches the sides and the bottom as in a portrait."""
    rows, columns = np.nonzero(scene.truth == 1)
    top, height = rows.min(), np.ptp(rows)
    bottom = top + max(height // 2, _LEAST_CLOSE_UP)
    left, right = np.percentile(columns[rows < bottom], (2, 98)).astype(int)
    part = np.s_[max(top - height // 12, 0) : bottom, left : max(right, left + _LEAST_CLOSE_UP)]
    image = np.ascontiguousarray(scene.image[part])
    return Scene(image, scene.truth[part], _tokens(backbone, image))


def training_moments(name: str, scenes: list[Scene], backbone: gpuseg.Backbone) -> Tensor:
    """The sets have few portraits, so close-ups of ECSSD's subjects join them."""
    close_ups = [_close_up(scene, backbone) for scene in scenes] if name == "ecssd" else []
    return moments([*scenes, *close_ups])


def moments(scenes: Iterable[Scene]) -> Tensor:
    """Both sides of the normal equations, from tokens to ±1. A small subject counts as a large one does."""
    total = torch.zeros(())
    for _, truth, tokens in scenes:
        maps = torch.from_numpy(np.stack([truth == 1, truth > 0])).float()
        covered, scored = functional.adaptive_avg_pool2d(maps, tokens.share.shape[2:]).flatten(1)
        share = covered / scored.clamp(min=1e-6)
        weights = scored / scored.sum() / (share.mean() + _SHARE_FLOOR)
        features = subject.probe_features(tokens)[0]
        both = torch.cat([features, (2 * share - 1).expand(2, -1)[..., None]], 2)
        total = total + (features * weights[:, None]).mT @ both
    return total


def probes_from(total: Tensor) -> Tensor:
    ridges = torch.tensor(_RIDGES)[:, None, None] * torch.eye(total.shape[1])
    return torch.linalg.solve(total[..., :-1] + ridges, total[..., -1])


def results(scenes: list[Scene], probes: Tensor | None, backbone: gpuseg.Backbone) -> list:
    found = []
    with mock.patch.object(subject, "probes_for", return_value=probes):
        for scene in scenes:
            with mock.patch.object(guess, "tokens_of", return_value=scene.tokens):
                found.append(gpuseg.cutout(scene.image, backbone=backbone))
    return found


def unprompted(data: Path) -> Table:
    """`cutout` with `dinov2` and no prompt, on a set that its probes were not fitted on"""
    backbone = gpuseg.Backbone()
    sets = {name: scenes_of(data, name, backbone) for name in datasets.SUBJECT_SETS}
    by_set = {name: training_moments(name, scenes, backbone) for name, scenes in sets.items()}
    table = Table(
        "set", "mean IoU", "without the probes", "share at 0.85 or more",
        "flagged of those under 0.7", "flagged of those at 0.85 or more",
    )  # fmt: skip
    for name, scenes in sets.items():
        probes = probes_from(sum(own for other, own in by_set.items() if other != name))
        found, plain = (results(scenes, x, backbone) for x in (probes, None))
        scores, plain_scores = (
            np.array(
                [datasets.object_iou(x.mask, y.truth) for x, y in zip(own, scenes, strict=True)]
            )
            for own in (found, plain)
        )
        is_flagged = np.array([any(x.kind == "unsure_subject" for x in y.notes) for y in found])
        counts = (f"{is_flagged[x].sum()} of {x.sum()}" for x in (scores < 0.7, scores >= 0.85))
        table.add(
            name, fmean(scores), fmean(plain_scores), f"{np.mean(scores >= 0.85):.0%}", *counts
        )
    return table


TABLES = (unprompted,)
