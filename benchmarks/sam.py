"""SAM 2 as a peer. Its logits are kept on disk, since a picture takes it several seconds."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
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


def video_tracker() -> Callable[[Any], Iterator[np.ndarray]]:
    """From a clip of `benchmarks.track` to its masks."""
    from transformers import Sam2VideoModel, Sam2VideoProcessor

    model = Sam2VideoModel.from_pretrained(NAME).eval()
    processor = Sam2VideoProcessor.from_pretrained(NAME)

    @torch.no_grad()
    def masks(clip: Any) -> Iterator[np.ndarray]:
        session = processor.init_video_session(video=clip.frames, dtype=torch.float32)
        processor.add_inputs_to_inference_session(session, 0, 1, input_masks=clip.truth[0])
        for output in model.propagate_in_video_iterator(session, start_frame_idx=0):
            (found,) = processor.post_process_masks([output.pred_masks], [clip.truth[0].shape])
            yield found[0, 0].numpy()

    return masks
