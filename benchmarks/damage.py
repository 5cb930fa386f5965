"""Made noise, blur, compression and borders, on arrays `(H,W)` or `(H,W,C)` in 0–1."""

from io import BytesIO

import numpy as np
from PIL import Image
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


def jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    Image.fromarray((image.clip(0, 1) * 255).round().astype(np.uint8)).save(
        stream := BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(stream), np.float32) / 255


def resized(image: np.ndarray, factor: float) -> np.ndarray:
    size = round(image.shape[1] * factor), round(image.shape[0] * factor)
    kind = Image.Resampling.BOX if factor < 1 else Image.Resampling.BICUBIC
    planes = np.atleast_3d(image.astype(np.float32)).transpose(2, 0, 1)
    found = np.dstack([Image.fromarray(plane).resize(size, kind) for plane in planes])
    return found.reshape(*found.shape[:2], *image.shape[2:]).clip(0, 1)


def bordered(image: np.ndarray, seed: int) -> tuple[np.ndarray, tuple[slice, slice]]:
    """With a grainy border of some shade on some sides; and where the picture lies in that."""
    random = np.random.default_rng(seed)
    widths = random.integers(6, 60, (2, 2)) * random.permutation(
        [1, 1, *random.integers(0, 2, 2)]
    ).reshape(2, 2)
    shape = [length + sum(pair) for length, pair in zip(image.shape, widths, strict=False)]
    shade = (0.03, 1.0, 0.2, 0.5, 0.1)[seed % 5]
    whole = random.normal(shade, 0.008, (*shape, *image.shape[2:])).clip(0, 1).astype(np.float32)
    inside = tuple(
        slice(pair[0], pair[0] + length) for length, pair in zip(image.shape, widths, strict=False)
    )
    whole[inside] = image
    return whole, inside


def degraded(image: np.ndarray, seed: int) -> np.ndarray:
    """After noise of 0.03 and then JPEG at quality 75. It may come as uint8."""
    image = image / np.float32(255) if image.dtype == np.uint8 else image
    return jpeg(gaussian(image, 0.03, seed), 75)
