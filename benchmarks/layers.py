"""Training through the layers. Every score is on pictures that training never saw."""

import copy
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import gpuseg
from benchmarks.datasets import bsds, grabcut
from benchmarks.measure import Table, ms, peak_bytes, race, times
from gpuseg.ops.color import perceptual
from gpuseg.pipelines.priors import color

SEEDS = (0, 1, 2)


def train(groups: list[dict], loss: Callable[[], Tensor], rounds: int) -> None:
    """Adam, with each group's rate falling along a cosine."""
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    for _ in range(rounds):
        optimizer.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_([p for group in groups for p in group["params"]], 1)
        optimizer.step()
        schedule.step()


def crops(pictures: list[Tensor], count: int, side: int) -> Tensor:
    """Random squares of random pictures."""
    found = []
    for index in torch.randint(len(pictures), (count,)):
        y, x = (int(torch.randint(length - side + 1, ())) for length in pictures[index].shape[1:])
        found.append(pictures[index][:, y : y + side, x : x + side])
    return torch.stack(found)


def channels_first(image: np.ndarray) -> Tensor:
    return torch.from_numpy(image).permute(2, 0, 1)


def spread(scores: Iterable[float]) -> str:
    scores = list(scores)
    return f"{np.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"


def denoising(data: Path) -> Table:
    """PSNR of `Smooth(5)` on BSDS500 val crops, after 400 rounds on train crops with σ from 0.05 to 0.2"""
    torch.manual_seed(0)
    seen, unseen = ([channels_first(x) for x, _ in bsds(data, part)] for part in ("train", "val"))
    layer = gpuseg.nn.Smooth(5)

    def loss() -> Tensor:
        clean = crops(seen, 8, 64)
        noisy = clean + torch.empty(8, 1, 1, 1).uniform_(0.05, 0.2) * torch.randn_like(clean)
        return (layer(noisy) - clean).square().mean((1, 2, 3)).log().mean()

    train([{"params": list(layer.parameters()), "lr": 0.1}], loss, 400)
    table = Table("σ", "noisy", "`smooth`, converged", "untrained", "trained", digits=2)
    clean = torch.cat([crops([picture], 1, 128) for picture in unseen])
    for sigma in (0.05, 0.1, 0.2):
        noisy = clean + sigma * torch.randn_like(clean)
        with torch.no_grad():
            results = noisy, gpuseg.smooth(noisy).image, gpuseg.nn.Smooth(5)(noisy), layer(noisy)
        errors = ((result - clean).square().mean((1, 2, 3)) for result in results)
        table.add(f"{sigma}", *(float(-10 * error.log10().mean()) for error in errors))
    return table


class UNet(nn.Module):
    """Three levels, of 16, 32 and 32 channels."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        sizes = (inputs, 16), (16, 32), (32, 32), (64, 16), (32, 16)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Conv2d(a, b, 3, padding=1), nn.GroupNorm(4, b), nn.ReLU())
            for a, b in sizes
        )
        self.head = nn.Conv2d(16, outputs, 1)

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.blocks[0](x)]
        for block in self.blocks[1:3]:
            skips.append(block(functional.avg_pool2d(skips[-1], 2)))
        x = skips.pop()
        for block in self.blocks[3:]:
            x = functional.interpolate(x, skips[-1].shape[2:], mode="bilinear")
            x = block(torch.cat([x, skips.pop()], 1))
        return self.head(x)


def marked_photographs(data: Path) -> tuple[list[Tensor], list[Tensor]]:
    """GrabCut at a quarter size, in two halves. Channels: Lab, colour prior, strokes, truth."""
    found = []
    for image, marks, truth in grabcut(data, 2):
        lab = perceptual(channels_first(image)[None])
        marks = torch.from_numpy(marks)[None, None].float()
        unary = color.by_mixtures(lab, marks == 1, marks == 2, 0)
        terminals = functional.avg_pool2d((marks == 1).float() - (marks == 2).float(), 4).sign()
        inside = functional.avg_pool2d(torch.from_numpy(truth == 1)[None, None].float(), 4) > 0.5
        found.append(
            torch.cat(
                [
                    torch.cat([lab, unary], 1)[..., 2::4, 2::4][
                        ..., : terminals.shape[2], : terminals.shape[3]
                    ],
                    terminals,
                    inside,
                ],
                1,
            )[0]
        )
    return found[::2], found[1::2]


def mean_iou(predict: Callable[[Tensor], Tensor], pictures: list[Tensor]) -> float:
    with torch.no_grad():
        return float(np.mean([gpuseg.metrics.iou(predict(x[None])[0], x[5] > 0) for x in pictures]))


def one_of(pictures: list[Tensor]) -> Tensor:
    picture = pictures[int(torch.randint(len(pictures), ()))][None]
    return picture.flip(3) if torch.rand(()) < 0.5 else picture


def _segmentation_scores(seen: list[Tensor], unseen: list[Tensor], seed: int) -> list[float]:
    def fitted(network: nn.Module, layer: nn.Module | None, rate: float, rounds: int) -> nn.Module:
        def loss() -> Tensor:
            x = one_of(seen)
            logits = layer(network(x[:, :5]), x[:, :3]) if layer else network(x[:, :5])
            return functional.cross_entropy(logits, x[:, 5].long())

        groups = [{"params": list(network.parameters()), "lr": rate}]
        groups += [{"params": list(layer.parameters()), "lr": 0.02}] if layer else []
        train(groups, loss, rounds)
        return network

    torch.manual_seed(seed)
    first = fitted(UNet(5, 2), None, 3e-3, 250)
    fixed, learned = gpuseg.nn.SegSALSA(10), gpuseg.nn.SegSALSA(10)
    alone, joint = (fitted(copy.deepcopy(first), layer, 3e-4, 100) for layer in (None, learned))
    return [
        mean_iou(lambda x: alone(x[:, :5]).argmax(1) > 0, unseen),
        mean_iou(lambda x: fixed(alone(x[:, :5]), x[:, :3]).argmax(1) > 0, unseen),
        mean_iou(lambda x: learned(joint(x[:, :5]), x[:, :3]).argmax(1) > 0, unseen),
    ]


def segmentation(data: Path) -> Table:
    """IoU of a small U-Net on 12 GrabCut photographs, trained on 13 others; mean and range of 3 seeds"""
    halves = marked_photographs(data)
    scores = zip(*(_segmentation_scores(*halves, seed) for seed in SEEDS), strict=True)
    table = Table("model", "IoU")
    names = "U-Net", "with `SegSALSA(10)` at test time only", "fine-tuned through it"
    for name, row in zip(names, scores, strict=True):
        table.add(name, spread(row))
    return table


def _cut_score(seen: list[Tensor], unseen: list[Tensor], seed: int, *, learned: bool) -> float:
    torch.manual_seed(seed)
    layer = gpuseg.nn.DNCut()
    network = nn.Sequential(
        nn.Conv2d(4, 16, 3, padding=1, padding_mode="replicate"), nn.GELU(),
        nn.Conv2d(16, 16, 3, padding=1, padding_mode="replicate"), nn.GELU(),
        nn.Conv2d(16, 3, 1),
    )  # fmt: skip

    # So that both rows start from the same features.
    nn.init.zeros_(network[-1].weight)
    nn.init.zeros_(network[-1].bias)

    def predict(x: Tensor) -> Tensor:
        features = x[:, :3] + network(x[:, :4]) if learned else x[:, :3]
        return layer(features, (x[:, 3:4] + 1) / 2, (x[:, 4] > 0) + 2 * (x[:, 4] < 0))[:, 0]

    def loss() -> Tensor:
        x = one_of(seen)
        return functional.binary_cross_entropy(predict(x), x[:, 5])

    groups = [
        {"params": list(layer.parameters()), "lr": 0.03},
        {"params": list(network.parameters()), "lr": 1e-3},
    ]
    train(groups, loss, 300)
    return mean_iou(lambda x: predict(x) > 0.5, unseen)


def cuts(data: Path) -> Table:
    """IoU of `DNCut` on the same photographs, with its own parameters trained in both rows"""
    halves, table = marked_photographs(data), Table("features", "IoU")
    for name, learned in (("Lab", False), ("Lab plus a three-layer network", True)):
        table.add(name, spread(_cut_score(*halves, seed, learned=learned) for seed in SEEDS))
    return table


_CALLS = {
    "Smooth({})": "layer(x)",
    "SaT(4, {})": "layer(x)",
    "SegSALSA({})": "layer(x, x)",
    "Refine({})": "layer(x[..., ::8, ::8], x)",
    "DNCut({})": "layer(x, x[:, :1])",
    "PFE(4, {})": "layer(x)",
    "SparseDecomposition({})": "layer(x)",
}


def cost(data: Path) -> Table:
    """The layers on a batch 2×3×321×481, with the kernels and on the plain step"""
    columns = "forward", "forward and backward", "plain", "speed-up", "memory", "share of plain"
    table, plain = Table("layer", *columns, digits=2), gpuseg.use_backend("torch")
    for (pattern, call), steps in zip(_CALLS.items(), (5, 5, 10, 3, 1, 3, 10), strict=True):
        name, image = pattern.format(steps), "torch.rand(2, 3, {}, requires_grad=True)"
        names = {"layer": eval(name, vars(gpuseg.nn)), "x": eval(image.format("321, 481"))}
        run, both = eval(f"lambda: {call}", names), eval(f"lambda: {call}.sum().backward()", names)
        seconds = race(torch.no_grad()(run), both, plain(both), rounds=3)
        setup = f"""
            import os; os.environ["GPUSEG_BACKEND"] = "{{}}"
            layer = gpuseg.nn.{name}
            x = {image.format("33, 33")}; {call}.sum().backward()
            x = {image.format("321, 481")}
        """
        fused, unfused = (
            peak_bytes(textwrap.dedent(setup).format(chosen), f"{call}.sum().backward()")
            for chosen in ("auto", "torch")
        )
        faster = times(seconds[2] / seconds[1])
        table.add(f"`{name}`", *map(ms, seconds), faster, f"{fused >> 20} MiB", fused / unfused)
    return table


def memory(data: Path) -> Table:
    """Peak memory of a forward and backward pass through 50 steps, on a batch 2×3×192×192"""
    table = Table("layer", "without `checkpoint`", "with it", "share", digits=2)
    for name in ("Smooth({})", "SegSALSA({})", "SparseDecomposition({})"):
        run = f"{_CALLS[name]}.sum().backward()"
        setup = f"""
            layer = gpuseg.nn.{name}
            x = torch.rand(1, 3, 9, 9, requires_grad=True); {run}
            x = torch.rand(2, 3, 192, 192, requires_grad=True)
        """
        full, saving = (
            peak_bytes(textwrap.dedent(setup).format(f"50, checkpoint={flag}"), run)
            for flag in (False, True)
        )
        table.add(f"`{name.format(50)}`", f"{full >> 20} MiB", f"{saving >> 20} MiB", saving / full)
    return table


TABLES = (denoising, segmentation, cuts, cost, memory)
