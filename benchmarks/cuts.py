"""Normalised cuts and cut-outs."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from time import perf_counter

import cv2
import maxflow
import numpy as np
from scipy import ndimage
from skimage.color import rgb2lab
from skimage.segmentation import random_walker
from sklearn.manifold import spectral_embedding
from sklearn.mixture import GaussianMixture

import gpuseg
from benchmarks import damage
from benchmarks.datasets import ecssd, grabcut, object_iou, on_plain, widened_box
from benchmarks.measure import Table, load, ms, peak_bytes, race, times
from gpuseg.metrics import iou

# The default, and one whose residual is still no larger than AMG's.
TOLS = (1e-4, 0.1)


def ours(image: np.ndarray, marks: np.ndarray | None, box: tuple | None) -> np.ndarray:
    return gpuseg.cutout(image, marks, box=box).mask.numpy()


def opencv(image: np.ndarray, marks: np.ndarray | None, box: tuple | None) -> np.ndarray:
    pixels = (image * 255).round().astype(np.uint8)
    if box:
        state, rect = (
            np.zeros(image.shape[:2], np.uint8),
            (*box[:2], box[2] - box[0], box[3] - box[1]),
        )
        cv2.grabCut(pixels, state, rect, None, None, 5, cv2.GC_INIT_WITH_RECT)
    else:
        state = np.uint8([cv2.GC_PR_BGD, cv2.GC_FGD, cv2.GC_BGD])[marks]
        cv2.grabCut(pixels, state, None, None, None, 5, cv2.GC_INIT_WITH_MASK)
    return state % 2 == 1


def walker(image: np.ndarray, marks: np.ndarray, _: None) -> np.ndarray:
    return random_walker(rgb2lab(image), marks, beta=130, mode="cg_mg", channel_axis=-1) == 1


def graph_cut(image: np.ndarray, marks: np.ndarray, _: None) -> np.ndarray:
    """Two rounds of mixtures and an eight-neighbour cut, with our rule for loose pieces."""
    lab = rgb2lab(image) / 100
    random = np.random.default_rng(0)
    hard_constraints = np.array([0, 1e6, -1e6])[marks]
    labels = marks
    for _round in range(2):
        models = (
            GaussianMixture(5, reg_covar=3e-4, max_iter=6, random_state=0).fit(
                random.choice(lab[labels == label], 2000)
            )
            for label in (1, 2)
        )
        inside, outside = (model.score_samples(lab.reshape(-1, 3)) for model in models)
        unary = (inside - outside).clip(-9, 9).reshape(marks.shape) + hard_constraints
        graph = maxflow.Graph[float]()
        nodes = graph.add_grid_nodes(marks.shape)
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            squares = ((lab - np.roll(lab, (-dy, -dx), (0, 1))) ** 2).sum(2)
            structure = np.zeros((3, 3))
            structure[1 + dy, 1 + dx] = 1
            weights = 100 * np.exp(-2 * squares / squares.mean()) / np.hypot(dy, dx)
            graph.add_grid_edges(nodes, weights, structure, symmetric=True)
        graph.add_grid_tedges(nodes, (-unary).clip(0), unary.clip(0))
        graph.maxflow()
        mask = ndimage.binary_propagation(
            marks == 1, np.ones((3, 3)), graph.get_grid_segments(nodes)
        )
        labels = 2 - mask
    return mask


def cutouts(data: Path) -> Table:
    """Mean IoU on the GrabCut photographs: all 25, and in brackets the 12 not used for tuning"""
    table = Table(
        "method", "sparse strokes", "fuller strokes", "box", "time a picture", "against ours"
    )
    sparse, fuller = (list(grabcut(data, strokes)) for strokes in (1, 2))
    tasks = [[(image, marks, None) for image, marks, _ in scenes] for scenes in (sparse, fuller)]
    tasks.append([(image, None, widened_box(truth)) for image, _, truth in sparse])
    methods: dict[str, Callable] = {
        "`cutout`": ours, "OpenCV GrabCut, 5 iterations": opencv,
        "PyMaxflow with mixtures": graph_cut, "scikit-image random walker": walker,
    }  # fmt: skip
    ours(*tasks[0][0])
    seconds = []
    for name, method in methods.items():
        cells, start = ["", "", ""], perf_counter()
        done = tasks if method in (ours, opencv) else tasks[:2]
        for column, task in enumerate(done):
            with warnings.catch_warnings(action="ignore"):
                masks = [method(*arguments) for arguments in task]
            scores = [
                iou(mask[t > 0], t[t > 0] == 1) for mask, (*_, t) in zip(masks, sparse, strict=True)
            ]
            cells[column] = f"{fmean(scores):.3f} ({fmean(scores[1::2]):.3f})"
        seconds.append((perf_counter() - start) / len(done) / len(sparse))
        table.add(name, *cells, ms(seconds[-1]), times(seconds[-1] / seconds[0]))
    return table


def worst_residual(matrix: object, vectors: np.ndarray) -> float:
    """The largest ‖Lx − λDx‖ in D⁻¹ over ‖x‖ in D, with λ the Rayleigh quotient of column x."""
    matrix, vectors = matrix.astype(float), vectors.astype(float)
    degree = matrix.sum(1)[:, None]
    vectors = vectors / np.sqrt((degree * vectors**2).sum(0))
    product = degree * vectors - matrix @ vectors
    residual = product - (vectors * product).sum(0) * degree * vectors
    return float(np.sqrt((residual**2 / degree).sum(0)).max())


def our_vectors(graph: gpuseg.graph.Graph, tol: float) -> np.ndarray:
    fresh = graph.reweighted(graph.weights)  # With no multigrid levels cached from last time.
    return gpuseg.graph.eigenvectors(fresh, 4, tol=tol).vectors.flatten(1).T.numpy()


def amg_vectors(matrix: object) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return spectral_embedding(matrix, n_components=4, eigen_solver="amg", random_state=0)


def eigenvectors(data: Path) -> Table:
    """4 eigenvectors of a 481×321 picture's graph, against scikit-learn's AMG solver"""
    table = Table(
        "picture", "radius", "`tol`", "time", "AMG", "speed-up", "residual", "AMG's residual"
    )
    for name, radius in (("house", 1.5), ("man", 1.5), ("building", 3)):
        graph = gpuseg.graph.color_graph(load(data / f"aitv/{name}.jpg"), radius=radius, floor=1e-3)
        matrix = graph.to_scipy().astype(float)
        runners = [
            partial(amg_vectors, matrix),
            *(partial(our_vectors, graph, tol) for tol in TOLS),
        ]
        (theirs, *ours), (limit, *residuals) = (
            race(*runners, rounds=1),
            (worst_residual(matrix, run()) for run in runners),
        )
        for tol, seconds, residual in zip(TOLS, ours, residuals, strict=True):
            speeds = ms(seconds), ms(theirs), times(theirs / seconds)
            table.add(name, f"{radius}", f"{tol:g}", *speeds, f"{residual:.0e}", f"{limit:.0e}")
    return table


def scaling(data: Path) -> Table:
    """10 times the pixels, by enlarging a photograph"""
    image, marks, _ = next(grabcut(data, 1))
    large = cv2.resize(image, None, fx=10**0.5, fy=10**0.5, interpolation=cv2.INTER_CUBIC)
    large_marks = cv2.resize(marks, large.shape[1::-1], interpolation=cv2.INTER_NEAREST)
    table = Table("call", "small", "large", "ratio", "bytes a pixel, small", "bytes a pixel, large")
    for name, small_argument, large_argument, call in (
        (
            "cutout",
            marks,
            large_marks,
            "gpuseg.cutout(image, box=(9, 9, 200, 200), tol=0, max_iter=2)",
        ),
        ("ncut", 4, 4, "gpuseg.ncut(image, 4, tol=0, max_iter=3)"),
    ):
        method = getattr(gpuseg, name)
        few, many = race(
            partial(method, image, small_argument), partial(method, large, large_argument), rounds=1
        )
        memory = (
            peak_bytes(
                f"image = torch.rand(3, 30, 30); {call}; image = torch.rand(3, *{size})", call
            )
            // np.prod(size)
            for size in (image.shape[:2], large.shape[:2])
        )
        table.add(f"`{name}`", ms(few), ms(many), times(many / few), *memory)
    return table


def on_plain_backgrounds(data: Path) -> Table:
    """IoU of `cutout` from a box, for objects cropped close on a plain background: the mean, and the worst"""
    sets = [(image, truth) for image, _, truth in grabcut(data, 1)], ecssd(data)[1::2]
    table = Table("background", "GrabCut objects", "ECSSD objects")
    for name, shade, compress in (
        ("white", 1.0, np.asarray),
        ("black", 0.0, np.asarray),
        ("white, after JPEG 85", 1.0, partial(damage.jpeg, quality=85)),
    ):
        cells = []
        for scenes in sets:
            products = [on_plain(*scene, shade) for scene in scenes]
            scores = [object_iou(ours(compress(x), None, box), truth) for x, box, truth in products]
            cells.append(f"{fmean(scores):.3f} ({min(scores):.3f})")
        table.add(name, *cells)
    return table


TABLES = (cutouts, on_plain_backgrounds, eigenvectors, scaling)
