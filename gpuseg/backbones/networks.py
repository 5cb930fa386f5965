"""Load a network, and read feature maps out of it, whatever its family."""

import inspect
import os
from typing import Any

from torch import Tensor, nn

from gpuseg.core.errors import InputError, import_extra

SHORT_NAMES = {"dinov2": "facebook/dinov2-small"}
# How many maps are taken, evenly over the network's depth.
DEPTHS = 4


def load(source: str) -> nn.Module:
    """From safetensors only, and with none of the repository's own code."""
    transformers, name = import_extra("transformers", "backbone"), SHORT_NAMES.get(source, source)
    logs = transformers.utils.logging
    level, had_bar = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity_error()
    logs.disable_progress_bar()
    try:
        network: nn.Module = transformers.AutoModel.from_pretrained(
            name, use_safetensors=True, trust_remote_code=False
        )
    except (OSError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:300]
        advice = (
            "the folder needs config.json and model.safetensors"
            if os.path.isdir(name)
            else f"offline, run `hf download {name} --local-dir FOLDER` elsewhere, and name that folder"
        )
        raise InputError(f"cannot load the backbone {name} ({cause}); {advice}") from error
    finally:
        logs.set_verbosity(level)
        if had_bar:
            logs.enable_progress_bar()
    return network.eval().requires_grad_(False)


def patch_of(network: nn.Module) -> int:
    """The side in pixels of what one token sees. A convolutional network is read at 16."""
    stated = getattr(getattr(network, "config", None), "patch_size", None)
    first = next((x for x in network.modules() if isinstance(x, nn.Conv2d)), None)
    if (
        stated is None
        and first is not None
        and first.stride == first.kernel_size
        and first.stride[0] > 7
    ):
        stated = first.stride[0]
    return stated if isinstance(stated, int) else 16


def maps_of(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """`DEPTHS` maps `(B, F, h, w)`, from shallow to deep. Their sizes may differ."""
    if hasattr(network, "config") and hasattr(network, "base_model_prefix"):
        takes = inspect.signature(network.forward).parameters
        options = dict.fromkeys({"interpolate_pos_encoding"} & takes.keys(), True)
        found = _as_maps(network(pixels, output_hidden_states=True, **options).hidden_states, grid)[
            1:
        ]
    else:
        found = _of_any_module(network, pixels, grid)
    if not found:
        raise InputError(
            "the backbone gave no features; it must take (B,3,H,W), and it or its parts must give "
            "maps (B,F,h,w) or tokens (B,N,F)"
        )
    return [found[-(-len(found) * depth // DEPTHS) - 1] for depth in range(1, DEPTHS + 1)]


def _of_any_module(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """What it returns; or for a classifier, the last that its parts give at each size."""
    seen: list[Any] = []
    hooks = [
        x.register_forward_hook(lambda *call: seen.append(call[2])) for x in network.children()
    ]
    try:
        own = _as_maps(network(pixels), grid)
    finally:
        for hook in hooks:
            hook.remove()
    return own or list({x.shape[2:]: x for x in _as_maps(seen, grid)}.values())[-DEPTHS:]


def _as_maps(value: Any, grid: tuple[int, int]) -> list[Tensor]:
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [found for part in parts for found in _as_maps(part, grid)]
    if not isinstance(value, Tensor):
        return []
    count = grid[0] * grid[1]
    if (
        value.ndim == 3 and 0 <= value.shape[1] - count <= 16
    ):  # After its class and register tokens.
        return [value[:, -count:].mT.unflatten(2, grid)]
    return [value] if value.ndim == 4 and value.shape[2:].numel() > 1 else []
