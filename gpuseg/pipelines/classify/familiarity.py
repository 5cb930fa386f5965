"""Tell whether a picture is like those that a model learned from, by the colours of its pixels."""

import torch
from torch import Tensor

from gpuseg.core import checks, notes
from gpuseg.pipelines.classify import defaults
from gpuseg.pipelines.classify.features import Recipe


def colors_of(pixels: Tensor, recipe: Recipe) -> Tensor:
    """`(B, N, channels)`: `pixels` `(B, C, N)`, in a model's units, as its features see them."""
    return recipe.guide(pixels[..., None].contiguous(), pixels.new_ones(()))[..., 0].mT


def unfamiliar_shares(colors: Tensor, palette: Tensor) -> Tensor:
    """`(B,)`: the share of `colors` that lie far from all of the `palette` `(M, channels)`."""
    palette = palette.to(colors)
    spread = (palette - palette.mean(0)).square().sum(1).mean().sqrt()
    reach = (defaults.FAMILIAR_DISTANCE * spread).clamp(min=defaults.LEAST_FAMILIAR_DISTANCE)
    distances = torch.cdist(colors, palette[None], compute_mode="donot_use_mm_for_euclid_dist")
    return (distances.amin(2) > reach).to(colors).mean(1)


def note_unfamiliar(colors: Tensor, palette: Tensor, samples: range | None) -> None:
    """`samples` are the pictures' places in their batch, if there are others."""
    if not checks.readable(colors):
        return
    for index, share in enumerate(unfamiliar_shares(colors, palette).tolist()):
        if share > defaults.UNFAMILIAR_SHARE:
            which = "the picture" if samples is None else f"picture {samples[index]} of the batch"
            notes.record(
                "unfamiliar",
                f"{which} is unlike all that the model learned from: {share:.0%} of its pixels have "
                "colours that those pictures lack. Check the result, or mark this picture too",
            )
