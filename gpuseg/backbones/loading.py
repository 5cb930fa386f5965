"""Load a network by its name or from a folder, with the normalisation that it was trained with."""

import contextlib
import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from safetensors import SafetensorError
from torch import nn

from gpuseg.backbones.networks import IMAGENET, Normalization, cause_of
from gpuseg.core.errors import InputError, import_extra

_SHORT_NAMES = {"dinov2": "facebook/dinov2-small"}
# The parts of a network that come after its feature maps, so that a checkpoint may lack them.
_HEADS = ("pooler", "head", "classifier", "fc", "mask_token", "visual_projection", "logit_scale")
_TEXT_PARTS = ("text_model", "text_projection", "logit_bias")


def name_of(source: str) -> str:
    """A folder's own name, or the full Hugging Face name."""
    if os.path.isdir(source):
        return os.path.basename(source)
    return _SHORT_NAMES.get(source, source)


def load(source: str) -> tuple[nn.Module, Normalization | None]:
    """From safetensors only, and with none of the repository's own code."""
    transformers = import_extra("transformers", "backbone")
    name = _SHORT_NAMES.get(source, source)
    try:
        # Weights that the file lacks are drawn at random.
        with _silenced(transformers.utils.logging), torch.random.fork_rng([]):
            network, report = _from_pretrained(transformers, name)
            normalization = _stated_normalization(transformers, name)
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        message = f"cannot load the backbone {name} ({cause_of(error)}); {_advice(name)}"
        raise InputError(message) from error
    _settle_missing_weights(name, network, report["missing_keys"])
    return network.eval().requires_grad_(False), normalization


def _from_pretrained(transformers: ModuleType, name: str) -> tuple[nn.Module, dict[str, Any]]:
    """One of timm's that has a fixed size is asked to take any."""
    options = {"use_safetensors": True, "trust_remote_code": False, "output_loading_info": True}
    network, report = transformers.AutoModel.from_pretrained(name, **options)
    if getattr(getattr(network, "timm_model", None), "dynamic_img_size", True):
        return network, report
    config = network.config
    config.model_args = {**(getattr(config, "model_args", None) or {}), "dynamic_img_size": True}
    return transformers.AutoModel.from_pretrained(name, config=config, **options)


def _stated_normalization(transformers: ModuleType, name: str) -> Normalization | None:
    try:
        path = transformers.utils.cached_file(name, "preprocessor_config.json")
    except OSError:
        return None
    stated = json.loads(Path(path).read_text("utf-8")) if path else {}
    if stated.get("do_normalize") is False:
        return Normalization.of(0, 1)
    if "image_mean" not in stated:
        return None
    return Normalization.of(stated["image_mean"], stated.get("image_std", IMAGENET.deviation))


def _settle_missing_weights(name: str, network: nn.Module, missing: Collection[str]) -> None:
    """Refuse a network whose features would be random. Unused parts get zeros, for a steady digest."""
    unused = {*_HEADS, *_TEXT_PARTS}
    needed = sorted(key for key in missing if unused.isdisjoint(key.split(".")))
    needed = [key for key in needed if not key.endswith("num_batches_tracked")]
    if needed:
        raise InputError(
            f"cannot load the backbone {name}: its file lacks {len(needed)} of the network's weights, "
            f"such as {needed[0]}. Its keys may have a prefix from a training script"
        )
    for key, weight in network.state_dict().items():
        if key in missing:
            weight.zero_()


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
