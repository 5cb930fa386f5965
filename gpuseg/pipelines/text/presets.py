"""The presets of `foreground`, each as a list of stages on a batch in grey levels."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.methods.decomposition import quadtree
from gpuseg.methods.decomposition.fitting import SmoothModel
from gpuseg.pipelines.text import compression, defaults, documents, paper, polarity, screens
from gpuseg.pipelines.text.options import Options
from gpuseg.pipelines.text.page import Inking, Page


class Separation(NamedTuple):
    """The mask `(B, 1, H, W)` of the text, the grey levels behind it, and the model that was fitted."""

    mask: Tensor
    background: Tensor
    model: SmoothModel


def separate_screen(levels: Tensor, loss: Tensor, options: Options) -> Separation:
    """The preset `"screen"`. `loss` is each sample's `compression_loss`."""
    numbers = defaults.SCREEN_WITH_OWN_BASIS if options.has_own_basis else defaults.SCREEN
    is_lossy = loss > 0
    any_lossy = not checks.readable(is_lossy) or bool(is_lossy.any())
    chroma = torch.where(is_lossy, defaults.LOSSY.chroma, 1).to(levels)

    levels = compression.scale_chroma(levels, chroma)
    model = screens.fit_background(levels, options.fitting, numbers.inlier_share)
    residual = screens.thin_residual(levels, model.background, options.stroke, numbers)
    mask = screens.threshold_residual(residual, _screen_threshold(loss, options), numbers.cover)
    if any_lossy:
        mask = screens.remove_ringing(mask, residual, is_lossy)
    surroundings = screens.measure_surroundings(mask, residual)
    if any_lossy:
        surroundings = screens.discount_ringing(surroundings, levels, model.background, is_lossy)
    mask = screens.remove_panel_margins(mask, options.stroke)
    mask = screens.remove_photographs(mask, residual, surroundings)

    background = model.background.clamp(*residual.bounds)
    return Separation(mask, compression.scale_chroma(background, 1 / chroma), model)


def separate_document(levels: Tensor, pages: list[Page], options: Options) -> Separation:
    """The preset `"document"`. It fits a model of the paper only if the caller has asked for one."""
    model = paper.fit_paper(levels, options.fitting) if options.has_fit else None
    mask = torch.zeros_like(levels[:, :1], dtype=torch.bool)
    for index, page in enumerate(pages):
        chosen = model.background[index, None] if model and options.has_model else None
        mask[index, None] = find_ink(levels[index, None], chosen, page, options.ink)
    if model is None:
        model = paper.interpolate_paper(levels, mask)
        return Separation(mask, model.background, model)
    return Separation(mask, paper.match_paper(levels, model.background, mask), model)


def find_ink(levels: Tensor, model: Tensor | None, page: Page, ink: polarity.Ink) -> Tensor:
    """The mask of one page, with ink of either polarity."""
    found = polarity.find_polarity(levels, page.usual, has_panels=page.panels is not None)
    polarity.note_light_ink(found, ink)
    luma = found.dark_on_light(levels)
    if model is not None:
        model = found.dark_on_light(model)
    mask = _find_dark_ink(luma, model, page.body)
    if found.panels is None or page.panels is None:
        return mask
    return _find_dark_ink(luma, model, page.panels).where(found.panels.mask, mask)


def _find_dark_ink(luma: Tensor, model: Tensor | None, inking: Inking) -> Tensor:
    """A stroke ends on its own edges, and some of it is dark and sharp."""
    relief = documents.measure_relief(luma, model, inking)
    weak = documents.weak_ink(relief, inking)
    strong = documents.strong_ink(relief, weak, inking)
    faint = documents.faint_marks(relief, weak, strong, inking)
    return documents.hysteresis(weak, strong | faint)


def separate_as_published(levels: Tensor, options: Options) -> Separation:
    """The preset `"thesis"`: section 2.5 of Minaee (2018), with nothing added."""
    model = quadtree.smooth_model(levels, options.fitting)
    mask = quadtree.foreground(levels, model, options.fitting.threshold)
    return Separation(mask, model.background, model)


def _screen_threshold(loss: Tensor, options: Options) -> Tensor:
    """It rises with the loss, unless the caller has set it."""
    # Rounded, since 255 times a threshold of n / 255 may be just above n.
    threshold = round(options.fitting.threshold, 3)
    if options.has_threshold:
        return torch.full_like(loss, threshold)
    return threshold + loss * defaults.LOSSY.threshold
