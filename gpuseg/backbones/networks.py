"""Load a network, and read feature maps out of it, whatever its family."""

import contextlib
import inspect
import math
import os
from collections.abc import Iterator
from types import ModuleType

import torch
from torch import Tensor, nn
from torch.nn import functional

from gpuseg.backbones import defaults
from gpuseg.core.errors import InputError, import_extra
from gpuseg.ops import resize
from gpuseg.runtime.precision import exact_network

_SHORT_NAMES = {"dinov2": "facebook/dinov2-small"}
# ImageNet's statistics, which nearly every image network was trained with.
_MEAN = (0.485, 0.456, 0.406)
_DEVIATION = (0.229, 0.224, 0.225)
# How many pictures go through the network at once.
_CPU_BATCH = 1
_GPU_BATCH = 8
# How many characters of another library's error are quoted.
_LONGEST_CAUSE = 300


def name_of(source: str) -> str:
    """A folder's own name, or the full Hugging Face name."""
    if os.path.isdir(source):
        return os.path.basename(source)
    return _SHORT_NAMES.get(source, source)


def load(source: str) -> nn.Module:
    """From safetensors only, and with none of the repository's own code."""
    transformers = import_extra("transformers", "backbone")
    name = _SHORT_NAMES.get(source, source)
    try:
        # Weights that the file lacks are drawn at random.
        with _silenced(transformers.utils.logging), torch.random.fork_rng([]):
            network: nn.Module = transformers.AutoModel.from_pretrained(
                name, use_safetensors=True, trust_remote_code=False
            )
    except (OSError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise InputError(f"cannot load the backbone {name} ({cause}); {_advice(name)}") from error
    return network.eval().requires_grad_(False)


def patch_of(network: nn.Module) -> int:
    """The side in pixels of what one token sees."""
    stated = getattr(getattr(network, "config", None), "patch_size", None)
    if stated is not None:
        return stated if isinstance(stated, int) else defaults.PATCH
    first = next((module for module in network.modules() if isinstance(module, nn.Conv2d)), None)
    if first is None or first.stride != first.kernel_size:
        return defaults.PATCH
    return first.stride[0] if first.stride[0] >= defaults.SMALLEST_PATCH else defaults.PATCH


def evaluate(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> tuple[Tensor, ...]:
    """Unit vectors `(B, F, *grid)` from shallow to deep, for RGB `pixels` in 0–1."""
    like = next(network.parameters(), pixels)
    mean = pixels.new_tensor(_MEAN).view(3, 1, 1)
    deviation = pixels.new_tensor(_DEVIATION).view(3, 1, 1)
    batches = []
    with _in_eval_mode(network):
        for batch in pixels.split(_CPU_BATCH if like.is_cpu else _GPU_BATCH):
            with exact_network():
                maps = _feature_maps(network, ((batch - mean) / deviation).to(like), grid)
            batches.append([_on_grid(features.to(pixels), grid) for features in maps])
    return tuple(torch.cat(layer) for layer in zip(*batches, strict=True))


def _advice(name: str) -> str:
    if os.path.isdir(name):
        return "the folder needs config.json and model.safetensors"
    return f"offline, run `hf download {name} --local-dir FOLDER` elsewhere, and name that folder"


@contextlib.contextmanager
def _silenced(logging: ModuleType) -> Iterator[None]:
    """Without the notices and progress bars of `transformers`."""
    hub = import_extra("huggingface_hub.utils", "backbone")
    level = logging.get_verbosity()
    hub_was_silent = hub.are_progress_bars_disabled()
    had_progress_bar = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if had_progress_bar:
            logging.enable_progress_bar()
        # Those two switches also set the hub's own.
        if hub_was_silent:
            hub.disable_progress_bars()
        else:
            hub.enable_progress_bars()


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


def _feature_maps(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """`DEPTHS` maps `(B, F, h, w)`, from shallow to deep. Their sizes may differ."""
    is_hugging_face = hasattr(network, "config") and hasattr(network, "base_model_prefix")
    if is_hugging_face:
        maps = _hidden_states(network, pixels, grid)
    else:
        maps = _maps_of_any_module(network, pixels, grid)
    if not maps:
        raise InputError(
            "the backbone gave no features; it must take (B,3,H,W), and it or its parts must give "
            "maps (B,F,h,w) or tokens (B,N,F)"
        )
    depths = range(1, defaults.DEPTHS + 1)
    return [maps[math.ceil(len(maps) * depth / defaults.DEPTHS) - 1] for depth in depths]


def _hidden_states(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """Those of a Hugging Face model, but for the first, which is only the embedding."""
    options = {"output_hidden_states": True}
    if "interpolate_pos_encoding" in inspect.signature(network.forward).parameters:
        options["interpolate_pos_encoding"] = True
    return _maps_in(network(pixels, **options).hidden_states, grid)[1:]


def _maps_of_any_module(network: nn.Module, pixels: Tensor, grid: tuple[int, int]) -> list[Tensor]:
    """What it returns; or for a classifier, the last that its parts give at each size."""
    outputs_of_parts: list[object] = []

    def record(module: nn.Module, inputs: object, output: object) -> None:
        outputs_of_parts.append(output)

    hooks = [part.register_forward_hook(record) for part in network.children()]
    try:
        returned = _maps_in(network(pixels), grid)
    finally:
        for hook in hooks:
            hook.remove()
    if returned:
        return returned
    last_by_size = {features.shape[2:]: features for features in _maps_in(outputs_of_parts, grid)}
    return list(last_by_size.values())[-defaults.DEPTHS :]


def _maps_in(output: object, grid: tuple[int, int]) -> list[Tensor]:
    """The feature maps in a network's output, however it is nested."""
    if isinstance(output, Tensor):
        features = _as_map(output, grid)
        return [] if features is None else [features]
    if isinstance(output, dict):
        output = list(output.values())
    if isinstance(output, list | tuple):
        return [features for part in output for features in _maps_in(part, grid)]
    return []


def _as_map(output: Tensor, grid: tuple[int, int]) -> Tensor | None:
    """`(B, F, h, w)`, or None for what has no layout in space."""
    cells = math.prod(grid)
    if output.ndim == 3 and 0 <= output.shape[1] - cells <= defaults.MOST_EXTRA_TOKENS:
        # Class and register tokens come first.
        return output[:, -cells:].mT.unflatten(2, grid)
    if output.ndim == 4 and output.shape[2:].numel() > 1:
        return output
    return None
