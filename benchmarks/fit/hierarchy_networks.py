"""Train the two networks of `hierarchy`, and write them into its package."""

from collections.abc import Callable

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional

from gpuseg.pipelines.hierarchy import networks

CONTEXT_WIDTHS = 16, 16, 32, 32
CONTEXT_STEPS = 2200
# The side of a training crop, at half the picture's size.
CROP = 64
MERGE_WIDTH = 32
MERGE_STEPS = 1500


def _minimize(
    loss: Callable[[], Tensor], optimizer: torch.optim.Optimizer, rate: float, steps: int
) -> None:
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 0.5)
        optimizer.step()
        schedule.step()


def _save(name: str, weights: dict[str, Tensor]) -> None:
    halves = {key: value.detach().half().contiguous() for key, value in weights.items()}
    save_file(halves, networks.FOLDER / f"{name}.safetensors")
    networks.stored_weights.cache_clear()


def _context_weights(plane_counts: list[int]) -> dict[str, Tensor]:
    layers = {"out": torch.nn.Conv2d(CONTEXT_WIDTHS[0], 1, 1)}
    for level, width in enumerate(CONTEXT_WIDTHS):
        finer = CONTEXT_WIDTHS[level - 1] if level else 0
        layers[f"down{level}"] = torch.nn.Conv2d(finer + plane_counts[level], width, 3)
        layers[f"mix{level}"] = torch.nn.Conv2d(width, width, 3)
        if level:
            layers[f"up{level - 1}"] = torch.nn.Conv2d(width, finer, 1)
    return dict(torch.nn.ModuleDict(layers).named_parameters())


def _crop(example: list[Tensor], random: np.random.Generator) -> list[Tensor]:
    """The same window of each level and of the targets, mirrored and turned at random."""
    y, x = (8 * random.integers((side - CROP) // 8 + 1) for side in example[0].shape[2:])
    mirrored = [axis for axis in (2, 3) if random.random() < 0.5]
    windows = [
        plane[..., y >> level : (y + CROP) >> level, x >> level : (x + CROP) >> level].flip(
            mirrored
        )
        for plane, level in zip(example, (0, 1, 2, 3, 0), strict=True)
    ]
    return [window.mT for window in windows] if random.random() < 0.5 else windows


def fit_context(examples: list[list[Tensor]]) -> None:
    """Each example is a picture's cue planes, followed by its `crack_targets`."""
    torch.manual_seed(0)
    random = np.random.default_rng(0)
    weights = _context_weights([planes.shape[1] for planes in examples[0]])

    def loss() -> Tensor:
        crops = [_crop(examples[index], random) for index in random.integers(len(examples), size=8)]
        *planes, targets = (torch.cat(parts) for parts in zip(*crops, strict=True))
        counts, shares, local_odds = targets.unbind(1)
        odds = local_odds + networks.context_odds(planes, weights)[:, 0]
        return functional.binary_cross_entropy_with_logits(odds, shares, counts)

    _minimize(loss, torch.optim.AdamW(weights.values(), weight_decay=0.1), 5e-3, CONTEXT_STEPS)
    _save("context", weights)


def fit_merge(features: np.ndarray, targets: np.ndarray, mass: np.ndarray) -> None:
    """Pairs of regions are drawn in proportion to their `mass`."""
    torch.manual_seed(0)
    draws = np.random.default_rng(0).choice(len(mass), (MERGE_STEPS, 512), p=mass / mass.sum())
    rows, separations = torch.from_numpy(features), torch.from_numpy(targets).float()
    deviation, mean = torch.std_mean(rows[draws[:100].ravel()], 0)
    trained = {
        "hidden": 0.1 * torch.randn(len(mean), MERGE_WIDTH),
        "hidden_bias": torch.zeros(MERGE_WIDTH),
        "out": 0.1 * torch.randn(MERGE_WIDTH),
        "linear": torch.zeros(len(mean)),
        "bias": torch.zeros(1),
    }
    weights = {"mean": mean, "deviation": deviation}
    weights |= {name: value.requires_grad_() for name, value in trained.items()}
    batches = iter(draws)

    def loss() -> Tensor:
        batch = next(batches)
        odds = networks.merge_odds(rows[batch], weights)
        return functional.binary_cross_entropy_with_logits(odds, separations[batch])

    _minimize(loss, torch.optim.Adam(trained.values(), weight_decay=3e-3), 0.02, MERGE_STEPS)
    _save("merge", weights)
