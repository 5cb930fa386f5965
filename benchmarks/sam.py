"""SAM 2 as a peer. Its logits are kept on disk, since a picture takes it several seconds."""

import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

NAME = "facebook/sam2.1-hiera-tiny"
_CACHE = Path.home() / ".cache/gpuseg/sam-logits"


@functools.cache
def _loaded() -> tuple[Any, Any]:
    from transformers import Sam2Model, Sam2Processor

    return Sam2Model.from_pretrained(NAME).eval(), Sam2Processor.from_pretrained(NAME)


@torch.no_grad()
def logits(image: np.ndarray, box: Sequence[int]) -> torch.Tensor:
    """256×256 log-odds of the object in the box, over the whole uint8 picture."""
    corners = list(map(int, box))
    path = (
        _CACHE / f"{hashlib.sha256(image.tobytes() + bytes(str(corners), 'ascii')).hexdigest()}.npy"
    )
    if not path.exists():
        model, processor = _loaded()
        inputs = processor(images=image, input_boxes=[[corners]], return_tensors="pt")
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, model(**inputs, multimask_output=False).pred_masks[0, 0, 0].numpy())
    return torch.from_numpy(np.load(path))
