"""`masked_decomposition` on text over texture."""

from collections.abc import Iterator
from pathlib import Path

import torch

import gpuseg
from benchmarks import text
from benchmarks.ablation.study import Study
from benchmarks.ablation.text import replaced, study
from gpuseg.methods.decomposition import masked
from gpuseg.pipelines.text import defaults, inks


def _keep_mask(state: masked.State, problem: masked.Problem) -> masked.State:
    return state._replace(error=torch.zeros_like(state.error))


def studies(data: Path) -> Iterator[Study]:
    stages = {
        "the solver (the initial mask alone)": replaced(masked, "step", _keep_mask),
        "the search for flat ink": replaced(defaults, "LEAST_INK_SHARE", 1),
        "exact tones": replaced(defaults, "EXACT_INK", defaults.FLAT_INK),
        "inexact tones": replaced(defaults, "FLAT_INK", defaults.EXACT_INK),
        "averaging along strokes": replaced(inks, "_mean_along", lambda tones, thin: tones),
        "keeping the mask near the ink": replaced(defaults, "INK_MARGIN", 256),
    }
    scenes = text.overlaid(data, "texture")[1::2]
    title = "`masked_decomposition`, texture, F1"
    yield study(title, scenes, lambda image: gpuseg.masked_decomposition(image).mask, stages)
