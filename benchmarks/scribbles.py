"""`nn.ScribbleLoss`, against no loss, full labels and the gated CRF loss."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import gpuseg
from benchmarks import unet
from benchmarks.measure import Table, ms, peak_bytes, race, times

SETS = ("blood", "nuclei", "isbi2012")
SEEDS = (0, 1, 2)
GATED_CRF_WEIGHTS = (0.03, 0.1, 0.3)
_WINDOW = 11


def _gated_kernel(image: Tensor) -> Tensor:
    """`(B, 1, window², H, W)`: Gaussians of σ 0.1 in colour and 6 pixels, without the middle."""
    batch, channels, height, width = image.shape
    reach = _WINDOW // 2
    around = functional.unfold(image, _WINDOW, padding=reach).view(
        batch, channels, -1, height, width
    )
    inside = functional.unfold(torch.ones(1, 1, height, width), _WINDOW, padding=reach)
    steps = torch.arange(-reach, reach + 1.0) ** 2
    nearness = (-(steps[:, None] + steps) / (2 * 6**2)).exp().flatten()
    nearness[len(nearness) // 2] = 0
    exponents = -(around - image[:, :, None]).square().sum(1, keepdim=True) / (2 * 0.1**2)
    return exponents.clamp(min=-30).exp() * nearness[:, None, None] * inside.view(-1, height, width)


def gated_crf(logits: Tensor, image: Tensor) -> Tensor:
    """The loss of Obukhov et al. (2019), with `unfold` as they have it."""
    beliefs = logits.softmax(1)
    around = functional.unfold(beliefs, _WINDOW, padding=_WINDOW // 2)
    kernel = _gated_kernel(image)
    incoming = (kernel * around.view(*beliefs.shape[:2], -1, *beliefs.shape[2:])).sum(2)
    return (kernel.sum() - (incoming * beliefs).sum()) / image[:, 0].numel()


@numba.njit(fastmath=True)
def _gated_messages(beliefs: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Each pair's weight is computed once, and serves both of its pixels."""
    incoming = np.zeros_like(beliefs)
    batch, classes, height, width = beliefs.shape
    reach, weights = _WINDOW // 2, np.empty(width, np.float32)
    for b, down, column in np.ndindex(batch, reach + 1, _WINDOW):
        across = column - reach
        if down == 0 and across <= 0:
            continue
        start, count = max(0, -across), width - abs(across)
        for y in range(height - down):
            weights[:] = (down**2 + across**2) / (2 * 6**2)
            for plane in image[b]:
                own, other = plane[y, start:], plane[y + down, start + across :]
                for x in range(count):
                    weights[x] += np.float32(50) * (own[x] - other[x]) ** 2
            for x in range(count):  # exp(−t) as (1 − t / 256)²⁵⁶, which vectorises.
                weight = np.float32(1) - min(weights[x], np.float32(20)) / np.float32(256)
                weights[x] = weight**256
            for k in range(classes):
                own, other = beliefs[b, k, y, start:], beliefs[b, k, y + down, start + across :]
                here, there = incoming[b, k, y, start:], incoming[b, k, y + down, start + across :]
                for x in range(count):
                    here[x] += weights[x] * other[x]
                for x in range(count):
                    there[x] += weights[x] * own[x]
    return incoming


def _quick_gated_crf(logits: Tensor, image: Tensor) -> Tensor:
    """It has the gradient of `gated_crf`, in a time that the many trainings can afford."""
    beliefs = logits.softmax(1)
    incoming = _gated_messages(beliefs.detach().numpy(), image.contiguous().numpy())
    return -2 * (torch.from_numpy(incoming) * beliefs).sum() / image[:, 0].numel()


def _extra_loss(method: str | float) -> unet.ExtraLoss:
    """A number is the weight of the gated CRF, which fades in from a tenth to 30% of the steps."""
    if method == "ours":
        loss = gpuseg.nn.ScribbleLoss()
        return lambda logits, image, scribbles, _: loss(logits, image, scribbles)
    if isinstance(method, str):
        return lambda *_: 0.0
    return lambda logits, image, _, done: (
        method * min(max(5 * done - 0.5, 0), 1) * _quick_gated_crf(logits, image)
    )


def _run(data: Path, name: str, method: str | float, seed: int) -> float:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    seen, unseen = unet.load(data, name)
    if method == "full":
        seen = seen._replace(scribbles=seen.truth)
    return unet.score(unet.train(seen, _extra_loss(method), seed), unseen)


def training(data: Path) -> Table:
    """Mean IoU on unseen pictures of a U-Net that was trained from scribbles, over three seeds"""
    table = Table(
        "set", "scribbles alone", "with `ScribbleLoss`", "with a gated CRF", "full labels",
        "share of the gap closed",
    )  # fmt: skip
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn")) as pool:
        start = partial(pool.submit, _run, data)
        trials = {x: [start(name, x, SEEDS[0]) for name in SETS] for x in GATED_CRF_WEIGHTS}
        runs = {
            (name, method): [start(name, method, seed) for seed in SEEDS]
            for name in SETS
            for method in ("none", "ours", "full")
        }
        weight = max(trials, key=lambda x: fmean(run.result() for run in trials[x]))
        for name, first in zip(SETS, trials[weight], strict=True):
            runs[name, "peer"] = [first, *(start(name, weight, seed) for seed in SEEDS[1:])]
        for name in SETS:
            alone, ours, peer, full = (
                fmean(run.result() for run in runs[name, method])
                for method in ("none", "ours", "peer", "full")
            )
            closed = f"{(ours - alone) / (full - alone):.0%}"
            table.add(name, alone, ours, f"{peer:.3f} at {weight}", full, closed)
    return table


def cost_inputs() -> tuple[Tensor, Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(2, 21, 256, 256, generator=generator).requires_grad_()
    scribbles = torch.randint(22, (2, 256, 256), generator=generator)
    return logits, torch.rand(2, 3, 256, 256, generator=generator), scribbles


def ours_both_ways(logits: Tensor, image: Tensor, scribbles: Tensor) -> None:
    gpuseg.nn.ScribbleLoss()(logits, image, scribbles).backward()


def gated_crf_both_ways(logits: Tensor, image: Tensor, scribbles: Tensor) -> None:
    gated_crf(logits, image).backward()


def cost(data: Path) -> Table:
    """Forward and backward pass of the loss, for logits of 2×21×256×256"""
    table = Table("loss", "time", "against ours", "peak memory", "against ours")
    passes = {"`ScribbleLoss`": ours_both_ways, "gated CRF, by `unfold`": gated_crf_both_ways}
    seconds = race(*(partial(run, *cost_inputs()) for run in passes.values()), rounds=2)
    setup = (
        "from benchmarks.scribbles import *; inputs = cost_inputs();"
        "ours_both_ways(*(x[..., :8, :8] for x in inputs))"
    )
    peaks = [peak_bytes(setup, f"{run.__name__}(*inputs)") for run in passes.values()]
    for name, taken, peak in zip(passes, seconds, peaks, strict=True):
        table.add(
            name,
            ms(taken),
            times(taken / seconds[0]),
            f"{peak / 1e6:.0f} MB",
            times(peak / peaks[0]),
        )
    return table


TABLES = (training, cost)
