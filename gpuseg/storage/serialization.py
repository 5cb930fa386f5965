"""Saved models and bases: safetensors files that name their kind and format version."""

import json
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from gpuseg.core.errors import InputError
from gpuseg.storage.files import PathLike, writing


def save(
    path: PathLike, kind: str, version: int, tensors: dict[str, Tensor], facts: dict[str, Any]
) -> None:
    """Write `tensors`, and `facts` as JSON."""
    header = {
        "gpuseg.kind": kind,
        "gpuseg.version": str(version),
        "gpuseg.facts": json.dumps(facts),
    }
    content = safetensors.torch.save(
        {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}, header
    )
    with writing(path) as stream:
        stream.write(content)


def load(path: PathLike, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The content of a file of this kind, up to this version. Call it inside `reading`."""
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata() or {}
        found = header.get("gpuseg.kind", "something that gpuseg did not write")
        if found != kind:
            raise InputError(f"it holds {found}, not {kind}")
        if int(header["gpuseg.version"]) > version:
            raise InputError(f"it has format version {header['gpuseg.version']}; upgrade gpuseg")
        # Cloned, so that the file may be replaced while they are in use.
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    return tensors, json.loads(header["gpuseg.facts"])
