"""How each frame's light differs from the background's, measured where that background shows."""

import torch
from torch import Tensor
from torch.nn import functional

# Added before pictures are divided by each other, so that black pixels have a ratio.
GLARE = 0.03
_BLOCK = 4
# A block with less deviation than this is flat. One that is flat in both pictures has a small say,
# and the expected light has that of this share of the blocks.
_FLAT, _FLAT_SAY, _EXPECTED_SAY = 0.008, 0.1, 0.01


def gains(frames: Tensor, scene: Tensor, expected: Tensor | None = None) -> Tensor:
    """`(T, C, 1, 1)`, such that `frames + GLARE` is that multiple of `scene + GLARE`.

    Only blocks with the scene's texture have a say, so most of a frame may be covered.
    """
    sides = [min(_BLOCK, length) for length in frames.shape[2:]]

    def pooled(image: Tensor) -> Tensor:
        return functional.avg_pool2d(image, sides).flatten(2)

    seen, known = frames.mean(1, keepdim=True), scene.mean(1, keepdim=True)
    ratios = (pooled(frames) + GLARE).clamp(min=1e-3) / (pooled(scene) + GLARE).clamp(min=1e-3)
    mean, known_mean = pooled(seen), pooled(known)
    variance = (pooled(seen * seen) - mean**2).clamp(min=0)
    known_variance = (pooled(known * known) - known_mean**2).clamp(min=0)
    shared, ratio = pooled(seen * known) - mean * known_mean, ratios.mean(1, keepdim=True)
    total = variance + ratio**2 * known_variance + 2 * _FLAT**2
    say = (2 * ratio * shared / total).clamp(min=0) ** 6 + _FLAT_SAY * (2 * _FLAT**2 / total) ** 2

    prior = ratios.new_ones(()) if expected is None else expected.flatten(2)
    ratios, order = torch.cat([ratios, prior.expand(*ratios.shape[:2], 1)], 2).sort(2)
    say = functional.pad(say, (0, 1), value=_EXPECTED_SAY * say.shape[2])
    # Summed as whole numbers, which a GPU repeats exactly.
    running = (say * 2**24).long().expand_as(ratios).gather(2, order).cumsum(2)
    middle = (2 * running < running[..., -1:]).sum(2, keepdim=True)
    return ratios.gather(2, middle)[..., None]


def lit(scene: Tensor, gain: Tensor) -> Tensor:
    """The scene in a frame's light."""
    return torch.addcmul((gain - 1) * GLARE, scene, gain)
