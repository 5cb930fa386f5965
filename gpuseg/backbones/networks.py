"""Read feature maps out of a network, by the interface that its library documents."""

import contextlib
import inspect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from gpuseg.backbones import defaults
from gpuseg.backbones.outputs import maps_in
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.ops import resize
from gpuseg.runtime.precision import exact_network

# How many pictures go through the network at once.
_CPU_BATCH = 1
_GPU_BATCH = 8
# How many characters of another library's error are quoted.
_LONGEST_CAUSE = 300


class Normalization(NamedTuple):
    """What is subtracted from red, green and blue in 0–1, and what they are then divided by."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]

    @classmethod
    def of(cls, mean: Any, deviation: Any) -> "Normalization":
        return cls(
            *(tuple(np.broadcast_to(x, 3).astype(float).tolist()) for x in (mean, deviation))
        )


IMAGENET = Normalization((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))


class Preprocessing(NamedTuple):
    """How a picture is shown to a network. `patch` is the side in pixels of what one token sees."""

    normalization: Normalization
    patch: int

    @classmethod
    def of(cls, network: nn.Module, stated: Normalization | None) -> "Preprocessing":
        tower = _image_tower(network)
        config = getattr(tower, "pretrained_cfg", None) or {}
        if "mean" in config:
            stated = Normalization.of(config["mean"], config["std"])
        patch = _patch_of(tower)
        # A smaller one is only the stem of a network whose maps grow coarser.
        return cls(
            stated or IMAGENET, patch if patch >= defaults.SMALLEST_PATCH else defaults.PATCH
        )

    @classmethod
    def usual(cls, network: nn.Module) -> "Preprocessing":
        """What a saved model was learned with, if its digest is that of the weights alone."""
        patch = _stated_patch(network) or cls.of(network, None).patch
        return cls(IMAGENET, patch)


def cause_of(error: Exception) -> str:
    return " ".join(str(error).split())[:_LONGEST_CAUSE]


def _image_tower(network: nn.Module) -> nn.Module:
    """timm's own model within Hugging Face's wrapper, or the half of CLIP and its kin that sees."""
    for name in ("timm_model", "vision_model"):
        if isinstance(part := getattr(network, name, None), nn.Module):
            return part
    return network


def _stated_patch(network: nn.Module) -> int | None:
    stated = getattr(getattr(network, "config", None), "patch_size", None)
    return stated if isinstance(stated, int) else None


def _patch_of(network: nn.Module) -> int:
    if stated := _stated_patch(network):
        return stated
    first = next((module for module in network.modules() if isinstance(module, nn.Conv2d)), None)
    if first is None or first.stride != first.kernel_size:
        return defaults.PATCH
    return first.stride[0]


def evaluate(
    network: nn.Module,
    pixels: Tensor,
    grid: tuple[int, int],
    normalization: Normalization,
    *,
    blocks: int | None = None,
) -> tuple[Tensor, ...]:
    """Unit vectors `(B, F, *grid)` from shallow to deep, for RGB `pixels` in 0–1.

    With `blocks`, the network stops after so many, and only the last one's output is given.
    """
    tower = _image_tower(network)
    like = next(tower.parameters(), pixels)
    mean, deviation = (pixels.new_tensor(x).view(3, 1, 1) for x in normalization)
    batches = []
    with _in_eval_mode(tower):
        for batch in pixels.split(_CPU_BATCH if like.is_cpu else _GPU_BATCH):
            with exact_network(), _naming_failures():
                maps = _feature_maps(tower, ((batch - mean) / deviation).to(like), grid, blocks)
            batches.append([_on_grid(features.to(pixels), grid) for features in maps])
    return tuple(torch.cat(layer) for layer in zip(*batches, strict=True))


@contextlib.contextmanager
def _naming_failures() -> Iterator[None]:
    try:
        yield
    except (InputError, torch.OutOfMemoryError):
        raise
    except (RuntimeError, ValueError, TypeError, AssertionError, AttributeError) as error:
        if "allocate memory" in str(error):
            raise
        raise InputError(
            f"the backbone failed on a batch (B,3,H,W) of pictures ({cause_of(error)}); "
            "it must take one, at any size"
        ) from error


@contextlib.contextmanager
def _in_eval_mode(network: nn.Module) -> Iterator[None]:
    """The caller may be training the network, so each of its modules gets its own mode back."""
    modes = [(module, module.training) for module in network.modules()]
    try:
        network.eval()
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training


def _on_grid(features: Tensor, grid: tuple[int, int]) -> Tensor:
    if features.shape[2:] != grid:
        features = resize.linear(features, grid, antialias=True)
    return functional.normalize(features).contiguous()


def _feature_maps(
    network: nn.Module, pixels: Tensor, grid: tuple[int, int], blocks: int | None
) -> list[Tensor]:
    """`DEPTHS` maps `(B, F, h, w)` from shallow to deep, or one for `blocks`. Their sizes may differ."""
    if blocks is not None:
        return [_output_of_block(network, pixels, grid, blocks)]
    maps = _all_maps(network, pixels, grid)
    if not maps:
        raise InputError(
            "the backbone gave no features; it must take (B,3,H,W), and it or its parts must give "
            "maps (B,F,h,w) or tokens (B,N,F)"
        )
    depths = range(1, defaults.DEPTHS + 1)
    return [maps[math.ceil(len(maps) * depth / defaults.DEPTHS) - 1] for depth in depths]


def _all_maps(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    if hasattr(network, "forward_intermediates"):
        return _intermediates(network, pixels)
    if hasattr(getattr(network, "config", None), "output_hidden_states"):
        return _hidden_states(network, pixels, grid)
    return _maps_of_any_module(network, pixels, grid)


def _intermediates(network: Any, pixels: Tensor) -> list[Tensor]:
    """Those of a timm model, at its own size if it takes no other, and without that of a stem."""
    config = getattr(network, "pretrained_cfg", None) or {}
    size = getattr(getattr(network, "patch_embed", None), "img_size", None)
    if config.get("fixed_input_size") and not getattr(network, "dynamic_img_size", False):
        pixels = resize.linear(pixels, size or config["input_size"][1:], antialias=pixels.is_cpu)
    maps = network.forward_intermediates(pixels, output_fmt="NCHW", intermediates_only=True)
    is_pyramid = maps[0].shape[2:] != maps[-1].shape[2:]
    return list(maps[-defaults.DEPTHS :] if is_pyramid else maps)


def _hidden_states(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """Those of a Hugging Face model, but for the first, which is only the embedding."""
    options = {"output_hidden_states": True}
    if "interpolate_pos_encoding" in inspect.signature(network.forward).parameters:
        options["interpolate_pos_encoding"] = True
    output = network(_filling_windows(pixels, network.config), **options)
    if maps := getattr(output, "feature_maps", None):  # As an `AutoBackbone` gives them.
        return maps_in(maps, grid)
    states = getattr(output, "reshaped_hidden_states", None) or output.hidden_states
    return maps_in(states, grid)[1:]


def _filling_windows(pixels: Tensor, config: Any) -> Tensor:
    """A Swin fails on a picture whose last map is smaller than its window, so that is enlarged."""
    if not hasattr(config, "window_size") or not hasattr(config, "depths"):
        return pixels
    least = config.window_size * config.patch_size * 2 ** (len(config.depths) - 1)
    factor = least / min(pixels.shape[2:])
    if factor <= 1:
        return pixels
    return resize.linear(pixels, [round(factor * length) for length in pixels.shape[2:]])


def _maps_of_any_module(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """What it returns; or for a classifier, the last that its parts give at each size."""
    outputs_of_parts: list[object] = []

    def record(module: nn.Module, inputs: object, output: object) -> None:
        outputs_of_parts.append(output)

    with contextlib.ExitStack() as hooks:
        for part in network.children():
            hooks.enter_context(part.register_forward_hook(record))
        returned = maps_in(network(pixels), grid)
    if returned:
        return returned
    last_by_size = {features.shape[2:]: features for features in maps_in(outputs_of_parts, grid)}
    return list(last_by_size.values())[-defaults.DEPTHS :]


def blocks_of(network: nn.Module) -> list[nn.Module]:
    """Those of a plain transformer, which has one row of them. A pyramid has a row for each stage."""
    rows = [
        list(module)
        for module in _image_tower(network).modules()
        if isinstance(module, nn.ModuleList | nn.Sequential) and _has_attention(module)
    ]
    return rows[0] if len(rows) == 1 else []


def _has_attention(module: nn.Module) -> bool:
    return any("Attention" in type(part).__name__ for part in module.modules())


class _StopError(Exception):
    """Carries a block's output past the rest of the network."""


def _output_of_block(
    network: nn.Module, pixels: Tensor, grid: tuple[int, int], count: int
) -> Tensor:
    blocks = blocks_of(network)
    if not blocks:
        raise InputError("blocks needs a plain transformer, and this backbone is none")
    last = blocks[checks.integer("blocks", count, most=len(blocks)) - 1]

    def stop(module: nn.Module, inputs: object, output: object) -> None:
        raise _StopError(output)

    maps: list[Tensor] = []
    with last.register_forward_hook(stop):
        try:
            _all_maps(network, pixels, grid)
        except _StopError as stopped:
            maps = maps_in(stopped.args[0], grid)
    if not maps:
        raise InputError("this backbone's blocks do not give a token for each cell")
    return maps[0]
