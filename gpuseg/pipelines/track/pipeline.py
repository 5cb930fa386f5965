"""`Tracker`: from the masks of one frame to those of the next."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Backbone
from gpuseg.image.raster import Raster
from gpuseg.ops import resize
from gpuseg.ops.components import reconstruction
from gpuseg.pipelines.refine.pipeline import refine
from gpuseg.pipelines.refine.step import colors_of
from gpuseg.pipelines.track import cues, defaults, objects
from gpuseg.pipelines.track.cues import Window
from gpuseg.pipelines.track.motion import (
    Camera,
    Motion,
    Past,
    as_grid,
    lattice,
    on_lattice,
    sampled,
)
from gpuseg.pipelines.track.objects import Tracked
from gpuseg.pipelines.track.tokens import View
from gpuseg.pipelines.track.windows import Box, shared_windows

# The flow from each picture of one batch to that of another.
Flow: TypeAlias = Callable[[Tensor, Tensor], Tensor]


class Tracker:
    """Frames are RGB `(1, 3, H, W)` in 0–1, all of one size.

    Attributes:
        labels: `(H, W)`: each object's number in the present frame, and 0 elsewhere.
        objects: What is known of each, by its number.
    """

    def __init__(
        self, frame: Tensor, flow: Flow, backbone: Backbone | None, key_frames: int
    ) -> None:
        self.frame = frame
        self.labels = torch.zeros_like(frame[0, 0], dtype=torch.int16)
        self.objects: dict[int, Tracked] = {}
        self._flow = flow
        self._backbone = backbone
        self._key_frames = key_frames
        self._since_marked = 0

    def mark(self, number: int, mask: Tensor) -> None:
        """Let an object be exactly `mask` in the present frame."""
        self.labels = self.labels.masked_fill(self.labels == number, 0).masked_fill(mask, number)
        if not mask.any():  # Strokes have taken all of it away.
            return
        earlier = self.objects.get(number)
        self.objects[number] = objects.from_mark(self.frame, mask, self._backbone, earlier)
        self._since_marked = 0

    def advance(self, frame: Tensor) -> None:
        """Find the objects in the next frame."""
        earlier, self.frame = self.frame, frame
        if self._backbone is None and not self.labels.any():
            return
        motion = Motion(earlier, *self._flows(torch.cat([earlier, frame])).split(1))
        camera = self._camera_or_cut(motion)
        is_key_frame = self._since_marked % self._key_frames == 0
        self._since_marked += 1

        boxes = self._moved_boxes(motion)
        if is_key_frame:
            boxes |= self._search_for_lost(boxes)
        labels = torch.zeros_like(self.labels)
        for tracked in self.objects.values():
            tracked.confidence = 0.0
        for box, numbers in shared_windows(boxes):
            box.part(labels)[:] = self._label_window(box, numbers, motion, camera, is_key_frame)
        self.labels = labels

    def _flows(self, pair: Tensor) -> Tensor:
        """There and back. Beside tokens they count for little, and half the size will do."""
        size = pair.shape[2:]
        if self._backbone is None or size.numel() < defaults.FRAME_PIXELS / 4:
            return self._flow(pair, pair.flip(0))
        small = resize.halve(pair)
        return resize.linear(2 * self._flow(small, small.flip(0)), size)

    def _camera_or_cut(self, motion: Motion) -> Camera | None:
        """The camera's motion, unless tokens stand in for it. After a cut, the last masks are dropped."""
        places = lattice(self.frame)
        past = Past.of(motion, places)
        past_colors = colors_of(sampled(motion.earlier, past.grid))
        trust = past.trust(colors_of(on_lattice(self.frame).contiguous()), past_colors)
        if trust.mean() < defaults.CUT_TRUST:
            self.labels = torch.zeros_like(self.labels)
        if self._backbone is not None:
            return None
        return Camera.fitted(self.frame, places, past.flow, trust * (on_lattice(self.labels) == 0))

    def _moved_boxes(self, motion: Motion) -> dict[int, Box]:
        """Round where the flow takes each object."""
        all_rows, all_columns = self.labels.nonzero().unbind(1)
        owners = self.labels[all_rows, all_columns]
        boxes = {}
        for number, tracked in self.objects.items():
            rows, columns = all_rows[owners == number], all_columns[owners == number]
            if len(rows) == 0:
                continue
            across, down = motion.forward[0, :, rows, columns]
            height, width = (defaults.SHRINKAGE * length for length in tracked.window_size)
            box = Box.around(rows + down, columns + across, len(rows), (height, width), self.frame)
            if box is not None:
                boxes[number] = box
                tracked.window_size = box.size
        return boxes

    def _search_for_lost(self, followed: dict[int, Box]) -> dict[int, Box]:
        """Round the piece of the frame that is most like each object that has no box."""
        lost = {number: x.model for number, x in self.objects.items() if number not in followed}
        if self._backbone is None or not lost:
            return {}
        view = View(self._backbone, self.frame)
        is_free = view.shares(self.labels > 0) < 0.5
        boxes = {}
        for number, model in lost.items():
            assert model is not None
            scores = model.scores(view).where(is_free, -1).view(1, *view.grid)
            if scores.max() > defaults.SOUGHT_SCORE:
                piece = reconstruction(scores > defaults.SOUGHT_SCORE, scores == scores.max())
                mask = functional.interpolate(piece[None].float(), self.labels.shape)[0, 0] > 0
                boxes[number] = objects.box_of(mask)
                self.objects[number].window_size = boxes[number].size
        return boxes

    def _label_window(
        self,
        box: Box,
        numbers: list[int],
        motion: Motion,
        camera: Camera | None,
        is_key_frame: bool,
    ) -> Tensor:
        """The labels of that part of the frame."""
        window = cues.without_vanished(self._window(box, numbers, motion))
        view = None
        if self._backbone is not None and is_key_frame:
            view = View(self._backbone, box.part(self.frame))
        scores = self._token_scores(window, box, view)
        beliefs = solve(window, cues.log_odds(window, camera, scores), scores)
        found = resize.linear(beliefs, box.size)[0].max(0).indices
        in_window = beliefs[0].max(0).indices

        kept = [0]
        for index, (number, tracked) in enumerate(zip(numbers, window.objects, strict=True)):
            is_large = (found == index + 1).count_nonzero() >= defaults.LEAST_AREA
            mask = in_window == index + 1
            tracked.confidence = _confidence(window, index, mask, view) if is_large else 0.0
            kept.append(number if tracked.confidence > 0 else 0)
            if view and tracked.model and tracked.confidence > 0:
                tracked.model.learn(view, mask)
        return self.labels.new_tensor(kept)[found]

    def _window(self, box: Box, numbers: list[int], motion: Motion) -> Window:
        places = box.places(self.frame)
        past = Past.of(motion, places)
        masks = self.labels == self.labels.new_tensor(numbers)[:, None, None]
        return Window(
            objects=[self.objects[number] for number in numbers],
            pixels=sampled(self.frame, as_grid(places, self.frame)),
            places=places,
            past=past,
            past_pixels=sampled(motion.earlier, past.grid),
            masks=sampled(masks[None].to(self.frame), past.grid),
        )

    def _token_scores(self, window: Window, box: Box, view: View | None) -> Tensor | None:
        """Those of `view`; or between key frames, the last ones, moved by the flow."""
        models = [tracked.model for tracked in window.objects if tracked.model]
        if not models:
            return None
        if view is not None:
            scores = view.enlarged(torch.stack([model.scores(view) for model in models]), box.shape)
        else:
            last = [tracked.scores for tracked in window.objects if tracked.scores is not None]
            scores = sampled(torch.stack(last)[None], window.past.grid)
        if self._key_frames > 1:
            for tracked, own in zip(
                window.objects, resize.linear(scores, box.size)[0], strict=True
            ):
                tracked.scores = torch.full_like(self.frame[0, 0], -1)
                box.part(tracked.scores)[:] = own
        return scores


def solve(window: Window, log_odds: Tensor, scores: Tensor | None) -> Tensor:
    """`(1, 1 + objects, h, w)`: the beliefs of one CRF, in which the objects exclude each other."""
    logits = functional.pad(log_odds, (0, 0, 0, 0, 1, 0))
    picture = Raster(window.pixels, value_range=(0, 1))
    result = refine(logits, picture, reach=defaults.REACH, strength=defaults.STRENGTH)
    if scores is None:
        return result.probabilities
    return result.probabilities * functional.pad(
        scores > defaults.VETO, (0, 0, 0, 0, 1, 0), value=1
    )


def _confidence(window: Window, index: int, mask: Tensor, view: View | None) -> float:
    """How much a mask is like the marked object, and like the last mask. 0 if it is taken for another."""
    tracked, last = window.objects[index], window.masks[0, index]
    overlap = float((last * mask).sum() / last.maximum(mask).sum().clamp(min=1))
    if not mask.any():
        return 0.0
    if tracked.model is None:
        support = cues.known_colors(window, tracked, mask)
        return support * overlap if support > defaults.LEAST_SUPPORT else 0.0
    if view is None:
        return overlap
    likeness = tracked.model.likeness(view, mask)
    if not window.has_past[0, index]:
        return defaults.DOUBTFUL / 2 if likeness > defaults.FOUND_LIKENESS else 0.0
    if likeness < defaults.KEPT_LIKENESS:
        return 0.0
    return max(overlap, 0.01) * min(likeness / defaults.FOUND_LIKENESS, 1)
