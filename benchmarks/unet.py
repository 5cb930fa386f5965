"""A small U-Net, trained from scratch on small pictures with few or all of their labels."""

from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from skimage.morphology import skeletonize
from torch import Tensor, nn
from torch.nn import functional

from benchmarks import datasets

SIDE = 96
BATCH = 2
STEPS = 1000
# From the logits, the pictures, the scribbles and the share of training that is done.
ExtraLoss = Callable[[Tensor, Tensor, Tensor, float], Tensor | float]


class Pictures(NamedTuple):
    """`images` in 0–1. `scribbles` and `truth` are classes from 1, and 0 where unknown."""

    images: Tensor
    scribbles: Tensor
    truth: Tensor

    def part(self, index: slice | Tensor) -> "Pictures":
        return Pictures(*(x[index] for x in self))


def _block(inputs: int, outputs: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for channels in (inputs, outputs):
        convolution = nn.Conv2d(channels, outputs, 3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    def __init__(self, channels: int, classes: int, widths: tuple = (8, 16, 32, 64)) -> None:
        super().__init__()
        self.down = nn.ModuleList(map(_block, (channels, *widths), widths))
        pairs = zip(widths[-2::-1], widths[:0:-1], strict=True)
        self.up = nn.ModuleList(_block(own + below, own) for own, below in pairs)
        self.head = nn.Conv2d(widths[0], classes, 1)

    def forward(self, image: Tensor) -> Tensor:
        levels = [self.down[0](image.contiguous(memory_format=torch.channels_last))]
        for block in self.down[1:]:
            levels.append(block(functional.max_pool2d(levels[-1], 2)))
        features = levels.pop()
        for block in self.up:
            features = block(
                torch.cat([levels.pop(), functional.interpolate(features, None, 2)], 1)
            )
        return self.head(features).contiguous()


def skeleton_scribbles(truth: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Two short pieces of each class's skeleton."""
    marks = np.zeros_like(truth)
    for value in np.unique(truth[truth > 0]):
        skeleton = skeletonize(np.pad(truth == value, 1))[1:-1, 1:-1]
        for _ in range(2):
            seed = np.zeros_like(skeleton)
            seed.flat[random.choice(np.flatnonzero(skeleton))] = True
            marks[ndimage.binary_dilation(seed, np.ones((3, 3)), 7, skeleton)] = value
    return marks


def _resized(array: np.ndarray, how: int) -> np.ndarray:
    return np.array(Image.fromarray(array).resize((SIDE, SIDE), how))


def _scenes(data: Path, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Squares of pictures and their truth, at the scale of the set's things."""
    if name == "blood":
        return [(image, truth) for image, _, truth in datasets.scribbled(data, name)]
    if name == "isbi2012":
        quarters = [np.s_[y : y + 256, x : x + 256] for y in (0, 256) for x in (0, 256)]
        return [(x[at], z[at]) for x, _, z in datasets.scribbled(data, name) for at in quarters]
    scenes = []
    for path in sorted((data / name / "images").iterdir()):
        if name == "nuclei":
            image = np.array(Image.open(path).convert("L"))[:192, :192]
            truth = 1 + (np.array(Image.open(next((data / name).glob(f"truth/{path.stem}.*")))) > 0)
            scenes.append((image, truth[:192, :192].astype(np.uint8)))
        else:
            truth = np.array(Image.open(data / name / "classes" / f"{path.stem}.png"))
            scenes.append((np.array(Image.open(path).convert("RGB")), truth))
    return scenes


def load(data: Path, name: str) -> tuple[Pictures, Pictures]:
    """The first three fifths of a set to train on, and the rest."""
    random = np.random.default_rng(0)
    scenes = _scenes(data, name)
    images = np.stack([np.atleast_3d(_resized(image, Image.BOX)) for image, _ in scenes])
    truth = np.stack([_resized(labels, Image.NEAREST) for _, labels in scenes])
    scribbles = np.stack([skeleton_scribbles(labels, random) for labels in truth])
    if name == "blood":  # It comes with scribbles.
        own = torch.from_numpy(np.stack([marks for _, marks, _ in datasets.scribbled(data, name)]))
        scribbles = functional.adaptive_max_pool2d(own.float(), SIDE).numpy()
    whole = Pictures(
        torch.from_numpy(images).permute(0, 3, 1, 2) / 255,
        torch.from_numpy(scribbles).long(),
        torch.from_numpy(truth).long(),
    )
    count = 3 * len(scenes) // 5
    return whole.part(slice(count)), whole.part(slice(count, None))


def _turned(batch: Pictures) -> Pictures:
    """By one of the eight symmetries of the square."""
    turns, is_flipped = int(torch.randint(4, ())), bool(torch.randint(2, ()))
    return Pictures(*((x.flip(-1) if is_flipped else x).rot90(turns, (-2, -1)) for x in batch))


def train(pictures: Pictures, extra: ExtraLoss, seed: int, steps: int = STEPS) -> UNet:
    """By cross-entropy on the scribbles plus `extra`, with Adam."""
    torch.manual_seed(seed)
    network = UNet(pictures.images.shape[1], int(pictures.truth.max()))
    network.to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        batch = _turned(pictures.part(torch.randperm(len(pictures.images))[:BATCH]))
        logits = network(batch.images)
        loss = functional.cross_entropy(logits, batch.scribbles - 1, ignore_index=-1)
        loss = loss + extra(logits, batch.images, batch.scribbles, step / steps)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def score(network: UNet, pictures: Pictures) -> float:
    """The mean over the pictures of their mean IoU."""
    labels = network(pictures.images).argmax(1) + 1
    return fmean(map(datasets.mean_iou, labels, pictures.truth.numpy()))
