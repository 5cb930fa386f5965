"""Piecewise flat embedding, the hierarchy, and the measures themselves."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np
import torch
from skimage.segmentation import felzenszwalb
from sklearn.manifold import spectral_embedding

import gpuseg
from benchmarks.datasets import bsds
from benchmarks.measure import Table, load, ms, peak_bytes, race, times
from gpuseg import io, metrics
from gpuseg.graph import eigen
from gpuseg.graph.inputs import as_features
from gpuseg.io.ground_truth import read_prediction
from gpuseg.methods.pfe.affinity import affinity_graph
from gpuseg.methods.pfe.defaults import RADIUS
from gpuseg.ops.kmeans import kmeans
from gpuseg.pipelines.embedding.defaults import PFE_WORKING_PIXELS


def measures(data: Path) -> Table:
    """Our measures against the official outputs: the largest difference over 5 scales, ODS and OIS"""
    bench = data / "bsds500_bench"
    scores = metrics.evaluate(
        (read_prediction(path)[0], io.read_truths(bench / "groundTruth" / path.name))
        for path in sorted((bench / "segs").iterdir())
    )
    table = Table("measure", "difference", digits=5)
    for name, curve, column, summary, ois in (
        ("covering", "cover_th", 1, "cover", 2),
        ("rand_index", "RI_VOI_thr", 1, "RI_VOI", 2),
        ("variation_of_information", "RI_VOI_thr", 2, "RI_VOI", 5),
        ("boundary_f", "bdry_thr", 3, "bdry", 6),
    ):
        curve, summary = (
            np.loadtxt(bench / f"test_4/eval_{part}.txt") for part in (curve, summary)
        )
        official = np.append(curve[:, column], summary[ois])
        table.add(f"`{name}`", abs(official - [*scores[name].curve, scores[name].ois]).max())
    return table


def spectral(image: np.ndarray) -> torch.Tensor:
    """Weighted eigenvectors of the graph that `pfe` uses, enlarged the same way."""
    picture = as_features(image, None, None)
    small = picture.reduced(PFE_WORKING_PIXELS)
    pairs = gpuseg.graph.eigenvectors(affinity_graph(small, RADIUS), 4, tol=1e-3)
    return picture.enlarged(eigen.weighted(pairs), small)[0]


def fixed_k(embed: Callable, scenes: list) -> float:
    """The paper's protocol: one run for each person's number of segments, scored against all."""
    scores = []
    for image, ground_truth in scenes:
        points = embed(image).flatten(1)[None]
        counts = [len(truth.unique()) for truth in ground_truth]
        coverings = {}
        for k in set(counts):
            labels, _ = kmeans(points, k)
            coverings[k] = metrics.covering(labels.view(ground_truth[0].shape), ground_truth)
        scores.append(fmean(coverings[k] for k in counts))
    return fmean(scores)


def flat(**options: object) -> Callable:
    return lambda image: gpuseg.pfe(image, **options).embedding


def clustering(data: Path) -> Table:
    """Covering by k-means on the embedding, colour affinity, BSDS500 val, fixed K"""
    table, scenes = Table("embedding", "covering"), list(bsds(data, "val"))
    table.add("`pfe`", fixed_k(flat(), scenes))
    table.add("weighted eigenvectors of the same graph", fixed_k(spectral, scenes))
    return table


def ablation(data: Path) -> Table:
    """The same for each option of `pfe`, on every fifth picture"""
    table, scenes = Table("options", "covering"), list(bsds(data, "val", 5))
    starts = ({"init": name} for name in ("hierarchical", "gmm", "color", "random"))
    for options in ({}, {"p": 1}, {"weighting": False}, *starts):
        name = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "defaults"
        table.add(name, fixed_k(flat(**options), scenes))
    return table


def hierarchy(data: Path) -> Table:
    """Hierarchies on BSDS500 val, at one threshold for all pictures (ODS)"""
    table = Table("method", "covering", "PRI", "VI", "objects and parts")

    def ours(image: np.ndarray, embedding: str | None, *, given_map: bool = False) -> list:
        boundaries = gpuseg.boundaries(image) if given_map else None
        tree = gpuseg.hierarchy(image, boundaries=boundaries, embedding=embedding)
        levels = np.arange(0.4, 0.97, 0.04) if given_map else np.arange(0.32, 0.7, 0.04)
        return [tree.cut(threshold=level) for level in levels.tolist()]

    methods = {
        f"`embedding={name!r}`": partial(ours, embedding=name)
        for name in (None, "pfe", "eigenvectors")
    }
    for name in (None, "pfe"):
        title = f"`boundaries=gpuseg.boundaries(image), embedding={name!r}`"
        methods[title] = partial(ours, embedding=name, given_map=True)
    methods["scikit-image Felzenszwalb"] = lambda image: [
        felzenszwalb(image, scale, sigma=0.8, min_size=scale) for scale in (250, 500, 1000)
    ]
    for name, method in methods.items():
        pictures = ((method(image), truth) for image, truth in bsds(data, "val"))
        table.add(
            name, *(score.ods for score in metrics.evaluate(pictures, boundaries=False).values())
        )
    return table


def speed(data: Path) -> Table:
    """Time on a 481×321 photograph"""
    image = load(data / "aitv/house.jpg")
    large = cv2.resize(image, None, fx=10**0.5, fy=10**0.5, interpolation=cv2.INTER_CUBIC)
    graph = gpuseg.graph.color_graph(image, radius=3)
    peer = partial(
        spectral_embedding, graph.to_scipy().astype(float), n_components=4, eigen_solver="amg"
    )
    runners = {
        "`pfe`": partial(gpuseg.pfe, image),
        "`hierarchy`": partial(gpuseg.hierarchy, image),
        "`pfe`, 10 times the pixels": partial(gpuseg.pfe, large),
        "`hierarchy`, 10 times the pixels": partial(gpuseg.hierarchy, large),
        "`pfe` on the full-size graph": partial(gpuseg.pfe, graph),
        "scikit-learn's AMG embedding of that graph": peer,
    }
    with warnings.catch_warnings(action="ignore"):
        seconds = race(*runners.values(), rounds=1)
    table = Table("call", "time", "against `pfe`")
    for name, taken in zip(runners, seconds, strict=True):
        table.add(name, ms(taken), times(taken / seconds[0]))
    peak = peak_bytes(
        "image = torch.rand(3, 3000, 4000)",
        "gpuseg.hierarchy(image).cut(); gpuseg.pfe_segment(image, 5)",
    )
    table.add("both on 12 megapixels: added peak memory", f"{peak / 2**30:.1f} GiB", "")
    return table


TABLES = (measures, clustering, ablation, hierarchy, speed)
