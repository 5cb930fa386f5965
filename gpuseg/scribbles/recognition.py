"""Tell a file of scribbles from a second photograph."""

import numpy as np

from gpuseg.core.tensors import Array
from gpuseg.scribbles import defaults


def is_photograph(pixels: Array, marked: Array) -> bool:
    """Whether `pixels` cannot be strokes on the picture `marked`. Both are uint8 `(H,W,3)`.

    Strokes are a few flat colours, over a plain background or over a copy of that picture.
    """
    if sorted(pixels.shape[:2]) != sorted(marked.shape[:2]):
        return True
    step = defaults.RECOGNITION_STEP
    codes = (pixels // step).astype(int) @ (256 // step) ** np.arange(3)
    is_added = codes != np.bincount(codes.ravel()).argmax()
    if pixels.shape == marked.shape:
        differs = abs(pixels.astype(int) - marked).max(2) > step
        if not differs.any():
            return True
        is_added = min(is_added, differs, key=np.count_nonzero)
    counts = np.sort(np.bincount(codes[is_added]))[::-1]
    return bool(counts[: defaults.FEW_PAINTS].sum() < defaults.PAINT_SHARE * counts.sum())
