"""Made noise and blur, on arrays `(H,W)` or `(H,W,C)` in 0–1."""

import numpy as np
from scipy import ndimage
from torch import Tensor


def blurred(image: np.ndarray, kernel: Tensor, mode: str = "wrap") -> np.ndarray:
    weights = kernel.double().numpy()
    return ndimage.convolve(
        image, weights.reshape(weights.shape + (1,) * (image.ndim - 2)), mode=mode
    )


def impulses(image: np.ndarray, share: float, kind: str, seed: int) -> np.ndarray:
    """Random-valued ("RV") or salt-and-pepper ("SP") noise, drawn for each channel."""
    random = np.random.default_rng(seed)
    low, high = image.min(), image.max()
    values = random.random(image.shape)
    if kind == "SP":
        values = values.round()
    return np.where(random.random(image.shape) < share, low + values * (high - low), image)


def gaussian(image: np.ndarray, sigma: float, seed: int) -> np.ndarray:
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def stretched(image: np.ndarray) -> np.ndarray:
    """Each channel scaled to 0–1, as float32."""
    low, high = image.min((0, 1)), image.max((0, 1))
    return ((image - low) / (high - low)).astype(np.float32)
