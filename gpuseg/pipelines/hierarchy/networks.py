"""The two small networks of `hierarchy`, whose weights `benchmarks/fit/hierarchy.py` fits."""

import functools
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch
from safetensors.numpy import load_file
from torch import Tensor
from torch.nn import functional

from gpuseg.ops import resize
from gpuseg.pipelines.hierarchy import defaults
from gpuseg.pipelines.hierarchy.watershed import Array

Weights: TypeAlias = dict[str, Array]

FOLDER = Path(__file__).parent / "weights"


@functools.cache
def stored_weights(name: str) -> Weights:
    """Those of `"context"` or `"merge"`. They are shared, and must not be written to."""
    stored = load_file(FOLDER / f"{name}.safetensors")
    return {key: value.astype(np.float32) for key, value in stored.items()}


def context_odds(planes: list[Tensor], weights: dict[str, Tensor]) -> Tensor:
    """What the surroundings add to the log-odds of a border: a U-Net on the pyramid of cues.

    It lowers edges within a texture, and raises faint ones that continue a contour.
    """

    def convolve(name: str, signal: Tensor) -> Tensor:
        kernel = weights[f"{name}.weight"]
        signal = signal.contiguous(memory_format=torch.channels_last)
        return functional.conv2d(signal, kernel, weights[f"{name}.bias"], padding="same")

    encoded = [convolve("down0", planes[0]).relu()]
    for level in range(1, len(planes)):
        pooled = resize.block_mean(encoded[-1], (2, 2))
        encoded.append(convolve(f"down{level}", torch.cat([pooled, planes[level]], 1)).relu())

    decoded = None
    for level in reversed(range(len(planes))):
        joined = encoded[level]
        if decoded is not None:
            joined = joined + resize.linear(convolve(f"up{level}", decoded), joined.shape[2:])
        decoded = (joined + convolve(f"mix{level}", joined.relu())).relu()
    assert decoded is not None
    return convolve("out", decoded)


def merge_odds(features: Array, weights: Weights) -> Array:
    """The log-odds that people keep two regions apart: one hidden layer beside a linear model."""
    limit = defaults.FEATURE_LIMIT
    scaled = ((features - weights["mean"]) / weights["deviation"]).clip(-limit, limit)
    hidden = (scaled @ weights["hidden"] + weights["hidden_bias"]).clip(0)
    return hidden @ weights["out"] + scaled @ weights["linear"] + weights["bias"]
