"""What is known of the object before any cut: from the prompt, a backbone, or the last result."""

from typing import NamedTuple

from torch import Tensor

from gpuseg.backbones.backbone import Source, as_backbone, tokens_of
from gpuseg.image.inputs import Scaled
from gpuseg.pipelines.cutout.preparation import Prepared
from gpuseg.pipelines.cutout.prompt import Prompt
from gpuseg.pipelines.priors import defaults, subject
from gpuseg.pipelines.priors.objects import TokenGraph
from gpuseg.scribbles.maps import as_map


class CoarseObject(NamedTuple):
    """A backbone's tokens, and the object as a field on them. With no prompt, that sums up `hypotheses`."""

    tokens: TokenGraph
    field: Tensor
    hypotheses: Tensor | None = None


def locate_object(backbone: Source | None, picture: Scaled, prompt: Prompt) -> CoarseObject | None:
    """The marked object, the boxed one, or the main one. None without a backbone."""
    network = None if backbone is None else as_backbone(backbone)
    tokens = tokens_of(network, picture)
    if tokens is None or network is None:
        return None
    graph = TokenGraph(tokens)
    if prompt.has_box and not prompt.has_strokes:
        return CoarseObject(graph, graph.from_box(prompt.seeds))
    probes = subject.probes_for(network)
    if prompt.has_strokes and probes is None:
        return CoarseObject(graph, graph.from_seeds(prompt.seeds))
    hypotheses = subject.hypotheses(tokens, probes, graph.salient())
    field = subject.combined(hypotheses)
    if not prompt.has_strokes:
        return CoarseObject(graph, field, hypotheses)
    return CoarseObject(
        graph, graph.with_subject(graph.from_seeds(prompt.seeds), prompt.seeds, field)
    )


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
