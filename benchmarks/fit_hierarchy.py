"""Fit the mixing weights of `hierarchy` on BSDS500 train, and print them for `pfe/fitted.py`."""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from benchmarks.datasets import bsds
from gpuseg import metrics
from gpuseg.graph.inputs import as_look
from gpuseg.methods.pfe import cues, fitted, regions
from gpuseg.methods.pfe.contours import Arcs
from gpuseg.methods.pfe.embedding import Settings
from gpuseg.ops.ucm import regions_of


def border_shares(arcs: Arcs, truths: list[torch.Tensor]) -> np.ndarray:
    """For each arc, the share of people who put most of its two regions in different segments."""
    shares = np.zeros(len(arcs.lengths))
    for truth in truths:
        votes = np.zeros((arcs.regions.max() + 1, int(truth.max()) + 1))
        np.add.at(votes, (arcs.regions, truth.numpy()), 1)
        first, second = votes.argmax(1)[arcs.ends]
        shares += (first != second) / len(truths)
    return shares


def logistic(rows: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> list[float]:
    """Weights of at least 0, then the bias, from each picture's features, targets and arc lengths."""
    features, targets, lengths = (np.concatenate(part) for part in zip(*rows, strict=True))
    scale = np.append(features.std(0), 1)
    design, mass = (
        np.column_stack([features, np.ones(len(features))]) / scale,
        lengths / lengths.sum(),
    )

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = design @ weights
        return mass @ (np.logaddexp(0, odds) - targets * odds), (
            mass * (expit(odds) - targets)
        ) @ design

    bounds = [(0, None)] * features.shape[1] + [(None, None)]
    return (
        (minimize(loss, np.zeros(len(scale)), jac=True, bounds=bounds).x / scale).round(3).tolist()
    )


def fit_cues(scenes: list) -> None:
    rows = []
    for look, truths in scenes:
        tensors = cues.local_cues(look)
        arcs = Arcs.of(regions.relief(look, torch.zeros_like(look))[0].numpy())
        planes = (
            torch.nn.functional.interpolate(cues.across(t), look.shape[2:], mode="bilinear")
            for t in tensors
        )
        features = np.column_stack([arcs.means(plane[0].numpy()) for plane in planes])
        rows.append((features, border_shares(arcs, truths), arcs.lengths))
    *weights, fitted.CUE_BIAS = logistic(rows)
    fitted.CUE_WEIGHTS = tuple(weights)
    print(f"CUE_WEIGHTS = {fitted.CUE_WEIGHTS}\nCUE_BIAS = {fitted.CUE_BIAS}", flush=True)


def fit_mixes(scenes: list) -> None:
    levels = np.arange(0.15, 0.55, 0.04)
    odds = [regions.local_odds(look) for look, _ in scenes]
    sheds = [
        Arcs.of(regions.relief(look, local)[0].numpy())
        for (look, _), local in zip(scenes, odds, strict=True)
    ]
    for name in fitted.MIXES:
        rows = []
        for (look, truths), local, arcs in zip(scenes, odds, sheds, strict=True):
            rates = regions.global_rates(look, cues.thinned(local.sigmoid()), name, Settings())[0]
            features = np.column_stack(
                [arcs.means(plane[0].numpy()) for plane in (local, rates)[: 2 if name else 1]]
            )
            rows.append((features, border_shares(arcs, truths), arcs.lengths))
        *weights, bias = logistic(rows)
        for power in (0.05, 0.15, 0.25):
            maps = (
                torch.from_numpy(
                    arcs.contour_map(
                        arcs.saliency(expit(row[0] @ weights + bias), power)[0], arcs.regions.shape
                    )
                )
                for arcs, row in zip(sheds, rows, strict=True)
            )
            cuts = ([regions_of(ucm, level)[::3, ::3] for level in levels] for ucm in maps)
            truths = ([truth[::3, ::3] for truth in people] for _, people in scenes)
            score = metrics.evaluate(zip(cuts, truths, strict=True), boundaries=False)["covering"]
            mix = (*[*weights, 0.0][:2], bias, power)
            print(
                f"# {name!r}: {mix} covers {score.ods:.3f} at {levels[score.scale]:.2f}", flush=True
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--every", type=int, default=3, help="use every n-th picture for the mixes")
    parser.add_argument("--mixes-only", action="store_true", help="keep the cues' weights")
    arguments = parser.parse_args()
    scenes = [
        (as_look(image, None, None)[0], truths) for image, truths in bsds(arguments.data, "train")
    ]

    if not arguments.mixes_only:
        fit_cues(scenes)
    fit_mixes(scenes[:: arguments.every])


if __name__ == "__main__":
    main()
