"""The parts of a frame in which objects are looked for. Objects that are near each other share one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.pipelines.track import defaults


class Box(NamedTuple):
    """In pixels of the frame, without `bottom` and `right`."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of_frame(cls, frame: Tensor) -> "Box":
        return cls(0, 0, *frame.shape[-2:])

    @classmethod
    def around(
        cls, rows: Tensor, columns: Tensor, area: float, least: tuple[float, float], frame: Tensor
    ) -> "Box | None":
        """These points with a margin, and at `least` so high and wide. None if it misses the frame."""
        margin = defaults.MARGIN_SHARE * math.sqrt(area) + defaults.MARGIN
        ends = []
        for places, length, limit in zip((rows, columns), least, frame.shape[-2:], strict=True):
            low, high = torch.stack(places.aminmax()).tolist()
            half = max((high - low) / 2 + margin, length / 2)
            middle = (low + high) / 2
            ends.append((max(round(middle - half), 0), min(round(middle + half) + 1, limit)))
        (top, bottom), (left, right) = ends
        return cls(top, left, bottom, right) if top < bottom and left < right else None

    @property
    def size(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def shape(self) -> tuple[int, int]:
        """The size at which it is solved. A small one is enlarged, but at most twofold."""
        height, width = self.size
        factor = min(math.sqrt(defaults.WINDOW_PIXELS / (height * width)), 2)
        return max(round(height * factor), 1), max(round(width * factor), 1)

    def overlaps(self, other: "Box") -> bool:
        is_level = self.top < other.bottom and other.top < self.bottom
        return is_level and self.left < other.right and other.left < self.right

    def joined(self, other: "Box") -> "Box":
        top, left = min(self.top, other.top), min(self.left, other.left)
        return Box(top, left, max(self.bottom, other.bottom), max(self.right, other.right))

    def part(self, image: Tensor) -> Tensor:
        return image[..., self.top : self.bottom, self.left : self.right]

    def places(self, like: Tensor) -> Tensor:
        """`(1, 2, *shape)`: the middle of each of its pixels in the frame, x then y."""
        y, x = (
            start + (torch.arange(cells).to(like) + 0.5) * (length / cells)
            for start, length, cells in zip(self[:2], self.size, self.shape, strict=True)
        )
        return torch.stack(torch.meshgrid(x, y, indexing="xy"))[None]


def shared_windows(boxes: dict[int, Box]) -> list[tuple[Box, list[int]]]:
    """Windows that do not overlap, each with the numbers of its objects."""
    windows: list[tuple[Box, list[int]]] = []
    for number, box in boxes.items():
        members = [number]
        while met := next((window for window in windows if window[0].overlaps(box)), None):
            windows.remove(met)
            box = box.joined(met[0])
            members += met[1]
        windows.append((box, sorted(members)))
    return windows
