"""Made inputs with a known truth."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import torch


def rand(*shape, seed=0, dtype=torch.float32):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def disc(height=40, width=48):
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    return (y - height // 2) ** 2 + (x - width // 2) ** 2 <= (min(height, width) * 0.3) ** 2


def photo(height=40, width=48, *, noise=0.05, seed=0):
    """An orange disc on blue, `(3,H,W)`, in steps of 1/255."""
    inside, outside = torch.tensor([[0.9, 0.6, 0.2], [0.1, 0.2, 0.5]])[..., None, None]
    clean = torch.where(disc(height, width), inside, outside)
    return ((clean + noise * randn(3, height, width, seed=seed)).clamp(0, 1) * 255).round() / 255


def agreement(first, second):
    return float((first == second).float().mean())


def difference_matrices(shape, periodic, spacing=None):
    """Dense forward differences on the flattened grid, one matrix an axis."""
    spacing = spacing or (1,) * len(shape)
    matrices = []
    for axis, length in enumerate(shape):
        line = np.roll(np.eye(length), 1, 1) - np.eye(length)
        if not periodic:
            line[-1] = 0
        before, after = np.eye(int(np.prod(shape[:axis]))), np.eye(int(np.prod(shape[axis + 1 :])))
        matrices.append(np.kron(np.kron(before, line), after) * min(spacing) / spacing[axis])
    return matrices


def passing_box(count=12, height=32, width=64, noise=0.01):
    """A bright box that crosses a textured scene: frames `(T,3,H,W)` and its masks."""
    masks = torch.zeros(count, height, width, dtype=torch.bool)
    for index in range(count):
        left = index * 5 % (width - 10)
        masks[index, 8:20, left : left + 10] = True
    frames = torch.where(masks[:, None], 0.95, 0.2 + 0.3 * rand(3, height, width))
    return frames + noise * randn(count, 3, height, width), masks


def write_clip(path, frames, *, codec="libx264", form="yuv420p", times=None, sound=None, **options):
    """Arrays `(H,W,3)` as a video, with `times` in milliseconds, and a tone in the codec `sound`."""
    import av

    times = times or range(0, 40 * len(frames), 40)
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, 25)
        stream.height, stream.width = frames[0].shape[:2]
        stream.pix_fmt = form
        if Path(path).suffix != ".avi":
            stream.codec_context.time_base = Fraction(1, 1000)
        track = sound and container.add_stream(sound, 48_000, layout="mono")
        for pixels, time in zip(frames, times, strict=True):
            frame = av.VideoFrame.from_ndarray(
                pixels, "rgb24" if pixels.itemsize == 1 else "rgb48le"
            )
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
        if track:
            tone = np.sin(np.arange(48 * (time + 40), dtype=np.float32) / 20)[None] / 2
            samples = av.AudioFrame.from_ndarray(tone, "flt", "mono")
            samples.sample_rate, samples.pts = 48_000, 0
            container.mux([*track.encode(samples), *track.encode(None)])


def as_bytes(frames):
    """A batch in 0–1 as uint8 `(T,H,W,C)`."""
    return (frames.clamp(0, 1) * 255).round().byte().permute(0, 2, 3, 1).contiguous().numpy()


def net(shape, seed=0):
    """Thin dark walls, and as dark blobs that are not walls."""
    index = torch.meshgrid(*map(torch.arange, shape), indexing="ij")
    walls = (index[-1] % 24 < 3) | (index[-2] % 24 < 3)
    blobs = (index[-1] % 24 - 13) ** 2 + (index[-2] % 24 - 13) ** 2 < 20
    return 0.7 - 0.4 * (walls | blobs) + 0.05 * randn(*shape, seed=seed), 2 - walls.long()


def discs(radius, noise=0.0, seed=0):
    """Bright discs as an array, and their labels: five alone, and two pairs that overlap."""
    centers = (2, 2), (2, 6), (2, 10), (9.5, 3), (9.5, 9), (6, 2), (6, 3.7), (5.2, 8), (6.4, 9.2)
    y, x = np.mgrid[: 12 * radius, : 13 * radius] / radius
    distances = np.stack([np.hypot(y - down, x - across) for down, across in centers])
    truth = np.where(distances.min(0) < 1, 1 + distances.argmin(0), 0)
    grain = np.random.default_rng(seed).normal(0, 0.6 * noise, truth.shape)
    return (0.2 + 0.6 * (truth > 0) + grain).astype(np.float32), truth


def gliding(count=8, absent=()):
    """An orange disc, 1, and a green one, 2, that cross a blue texture: frames `(T,3,72,128)` and labels."""
    y, x = torch.meshgrid(torch.arange(72), torch.arange(128), indexing="ij")
    texture = torch.nn.functional.interpolate(rand(1, 1, 18, 32), (72, 128), mode="bilinear")[0]
    colors = torch.tensor([[0.1, 0.2, 0.5], [0.75, 0.5, 0.1], [0.1, 0.65, 0.2]])
    frames, truth = [], []
    for time in range(count):
        first = ((y - 25) ** 2 + (x - 32 - 3 * time) ** 2 < 14**2) & (time not in absent)
        second = (y - 54) ** 2 + (x - 105 + 2 * time) ** 2 < 10**2
        truth.append(first + 2 * second)
        grain = texture.roll(3 * time, 2).where(
            first, texture.roll(-2 * time, 2).where(second, texture)
        )
        frames.append(colors[truth[-1]].permute(2, 0, 1) + 0.2 * grain)
    return torch.stack(frames), torch.stack(truth)
