"""Clips of a fixed camera: those of SBI 2015, harder forms of them, and synthetic ones."""

from collections.abc import Collection, Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np
from PIL import Image

# No number was fitted on these, nor on synthetic clips with an odd seed.
HELD_OUT = ("CaVignal", "IBMtest2")


class Clip(NamedTuple):
    """uint8 frames `(T,H,W,C)`, and ground truth `(T,H,W)`: 255 moves, and 170 is not scored."""

    frames: np.ndarray
    ground_truth: np.ndarray

    def f1(self, masks: object) -> float:
        found, wanted = np.stack(list(masks)) & (self.ground_truth != 170), self.ground_truth == 255
        return 2 * (found & wanted).sum() / (found.sum() + wanted.sum())


def sbi(data: Path, names: Collection[str] | None = None) -> Iterator[tuple[str, Clip]]:
    def stack(folder: Path, mode: str) -> np.ndarray:
        return np.stack([Image.open(path).convert(mode) for path in sorted(folder.iterdir())])

    for folder in sorted((data / "sbi2015").iterdir()):
        if names is not None and folder.name not in names:
            continue
        yield folder.name, Clip(stack(folder / "input", "RGB"), stack(folder / "groundtruth", "L"))


def _bytes(values: np.ndarray) -> np.ndarray:
    return values.round().clip(0, 255).astype(np.uint8)


def noisy(clip: Clip, sigma: float = 8) -> Clip:
    noise = np.random.default_rng(0).standard_normal(clip.frames.shape, np.float32)
    return clip._replace(frames=_bytes(clip.frames + sigma * noise))


def grey(clip: Clip) -> Clip:
    return clip._replace(frames=_bytes(clip.frames @ np.float32([[0.3], [0.59], [0.11]])))


def resized(clip: Clip, factor: float) -> Clip:
    kinds = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC, cv2.INTER_NEAREST_EXACT
    return Clip(
        *(
            np.stack([cv2.resize(x, None, fx=factor, fy=factor, interpolation=kind) for x in part])
            for part, kind in zip(clip, kinds, strict=True)
        )
    )


def relit(clip: Clip) -> Clip:
    """The light fades by a third, and halfway a warm lamp comes on at the left."""
    time = np.linspace(0, 1, len(clip.frames), dtype=np.float32).reshape(-1, 1, 1, 1)
    lamp = np.linspace(0.6, 0.1, clip.frames.shape[2], dtype=np.float32)[:, None] * np.float32(
        [1, 0.9, 0.7]
    )
    return clip._replace(frames=_bytes(clip.frames * (0.85 - time / 3) * (1 + lamp * (time > 0.5))))


def thinned(clip: Clip, step: int) -> Clip:
    return Clip(*(part[::step] for part in clip))


def overexposed(clip: Clip) -> Clip:
    """In the middle third of the clip, the exposure rises by two thirds of a stop."""
    ramp = np.linspace(-1, 2, len(clip.frames), dtype=np.float32).clip(0, 1).reshape(-1, 1, 1, 1)
    return clip._replace(frames=_bytes(clip.frames * (1 + 0.6 * ramp)))


def pulsing(clip: Clip) -> Clip:
    """A warm lamp at the left grows brighter and dimmer."""
    count, _, width, _ = clip.frames.shape
    pulse = np.sin(np.arange(count) / 3).reshape(-1, 1, 1, 1)
    lamp = np.linspace(0.3, -0.3, width).clip(min=0)[:, None] * [1, 0.8, 0.4]
    return clip._replace(frames=_bytes(0.8 * clip.frames * (1 + pulse * lamp)))


def shaken(clip: Clip, reach: float = 2) -> Clip:
    """Each frame moves by up to `reach` pixels along each axis, and not by whole ones."""
    steps = np.random.default_rng(0).uniform(-reach, reach, (len(clip.frames), 2))

    def moved(part: np.ndarray, kind: int) -> np.ndarray:
        size, border = part.shape[2:0:-1], cv2.BORDER_REFLECT
        pairs = zip(part, steps, strict=True)
        return np.stack(
            [
                cv2.warpAffine(x, np.c_[np.eye(2), step], size, None, kind, border)
                for x, step in pairs
            ]
        )

    return Clip(moved(clip.frames, cv2.INTER_LINEAR), moved(clip.ground_truth, cv2.INTER_NEAREST))


def interrupted(clip: Clip) -> Clip:
    """Two frames in every eight are black."""
    is_shown = np.arange(len(clip.frames)).reshape(-1, 1, 1) % 8 < 6
    return Clip(clip.frames * is_shown[..., None], clip.ground_truth * is_shown)


def beside_a_pipe(clip: Clip) -> Clip:
    """In grey on an offset of 8000, with four rows that are far brighter, as a thermal camera's are."""
    frames = 8000 + 4.0 * grey(clip).frames
    frames[:, :4] = 30_000
    noise = np.random.default_rng(0).normal(0, 4, frames.shape)
    return clip._replace(frames=(frames + noise).astype(np.uint16))


def animal_and_speck(count: int = 40) -> Clip:
    """A disc that is 20 levels darker than a plain floor, and a speck of 3×3 pixels."""
    y, x = np.mgrid[:120, :180]
    animal = np.stack([np.hypot(y - 50, x - 15 - 3.7 * t) < 12 for t in range(count)])
    speck = np.stack([(abs(y - 100) < 2) & (abs(x - 170 + 4 * t) < 2) for t in range(count)])
    frames = (60.0 - 20 * animal + 150 * speck)[..., None].repeat(3, 3)
    return noisy(Clip(frames, np.uint8(255) * (animal | speck)), 2)


def encode(frames: object, target: object, size: tuple[int, int], quality: int = 28) -> None:
    with av.open(target, "w", "mp4") as container:
        stream = container.add_stream(
            "libx264", 25, options={"crf": str(quality), "preset": "veryfast"}
        )
        stream.height, stream.width = size
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode(None))


def compressed(clip: Clip) -> Clip:
    """By H.264 at CRF 28."""
    encode(clip.frames, stream := BytesIO(), clip.frames.shape[1:3])
    stream.seek(0)
    with av.open(stream) as container:
        return clip._replace(
            frames=np.stack([x.to_ndarray(format="rgb24") for x in container.decode(video=0)])
        )


def synthetic(data: Path, seed: int, count: int = 200, *, sun: float | None = None) -> Clip:
    """Three GrabCut objects with soft shadows cross a CamVid street. One pauses for half of the clip.

    For every third seed the background is plain, as a wall is, and the objects are faint.
    With `sun`, the shadows are hard, and leave that share of the light.
    """
    random, (height, width) = np.random.default_rng(seed), (216, 288)
    streets, things = (
        sorted((data / x).iterdir()) for x in ("camvid/train/images", "grabcut/truth")
    )
    background = np.float32(
        Image.open(random.choice(streets)).convert("RGB").resize((width, height))
    )
    if is_faint := seed % 3 == 0:
        background = 0.6 * cv2.GaussianBlur(background, None, 12) + 0.1 * background + 45
    frames, ground_truth = (
        np.repeat(background[None], count, 0),
        np.zeros((count, height, width), np.uint8),
    )
    for number, path in enumerate(random.choice(things, 3, replace=False)):
        layer = Image.open(next((data / "grabcut/images").glob(f"{path.stem}.*"))).convert("RGB")
        layer.putalpha(Image.open(path).convert("L").point(lambda x: 255 * (x == 255)))
        layer = layer.crop(layer.getchannel("A").getbbox())
        layer.thumbnail((side := int(random.uniform(40, 120)), side))
        speeds = np.full(count, random.uniform(1.5, 4))
        speeds[count // 5 : count * 7 // 10] *= number > 0
        lefts = (speeds.cumsum() + (number > 0) * random.uniform(0, width)) % (width + side) - side
        top, pixels = random.uniform(0, height - side), np.float32(layer)
        if is_faint:
            pixels[..., :3] = 0.4 * pixels[..., :3] + 0.6 * background[int(top) + side // 2].mean(0)
        for index, left in enumerate(lefts):
            shift = np.float32([[1, 0, left], [0, 1, top + np.sin(index / 3)]])
            placed = cv2.warpAffine(pixels, shift, (width, height))
            alpha = placed[..., 3] / 255
            cast = np.roll(alpha, (side // 5, side // 4), (0, 1))
            if sun is None:
                loss = (0.15 if is_faint else 0.3) * cv2.GaussianBlur(cast, None, side / 12)
            else:
                loss = (1 - sun) * cv2.GaussianBlur(cast, None, 1)
            frames[index] *= (1 - loss[..., None]) * (1 - alpha[..., None])
            frames[index] += placed[..., :3] * alpha[..., None]
            ground_truth[index][alpha > 0.5] = 255
    return noisy(Clip(frames, ground_truth), 3)
