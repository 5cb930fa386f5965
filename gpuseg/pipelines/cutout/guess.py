"""What is known of the object before any cut: from the prompt, a backbone, or the last result."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.backbones.backbone import Source, tokens_of
from gpuseg.image.inputs import Scaled
from gpuseg.pipelines.cutout.preparation import Prepared
from gpuseg.pipelines.cutout.prompt import Prompt
from gpuseg.pipelines.priors import defaults
from gpuseg.pipelines.priors.objects import TokenGraph
from gpuseg.scribbles.maps import as_map


class CoarseObject(NamedTuple):
    """A backbone's tokens, and the object as a field on them."""

    tokens: TokenGraph
    field: Tensor


def locate_object(backbone: Source | None, picture: Scaled, prompt: Prompt) -> CoarseObject | None:
    """The marked object, the boxed one, or the main one. None without a backbone."""
    tokens = tokens_of(backbone, picture)
    if tokens is None:
        return None
    graph = TokenGraph(tokens)
    if prompt.has_strokes:
        return CoarseObject(graph, graph.from_seeds(prompt.seeds))
    if prompt.has_box:
        return CoarseObject(graph, graph.from_box(prompt.seeds))
    return CoarseObject(graph, graph.salient())


def first_guess(
    prompt: Prompt, prepared: Prepared, coarse: CoarseObject | None, last_mask: Tensor | None
) -> Tensor:
    """The pixels to fit the first colour models to: 1 for object, −1 for background, 0 for neither."""
    seeds = prompt.seeds
    if last_mask is not None:
        mask = as_map("start", last_mask, seeds)[:, None]
        return seeds.where(seeds != 0, 2 * mask.to(seeds) - 1)
    if coarse is not None:
        field = coarse.tokens.upsampled(coarse.field, prepared.colors)
        signs = (field > defaults.OBJECT_LEVEL).to(seeds) - (field < 0).to(seeds)
        return seeds.where(seeds != 0, signs)
    if prepared.is_backdrop is not None:  # There is a box.
        # If the object's model learned the backdrop too, a hole in the object would stay filled.
        return seeds.masked_fill((seeds == 0) & ~prepared.is_backdrop, 1)
    return seeds
