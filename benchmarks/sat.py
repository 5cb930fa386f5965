"""AITV smoothing and thresholding."""

from functools import partial
from pathlib import Path
from statistics import fmean

import cv2
import nibabel
import numpy as np
import torch
from skimage.measure import label

import gpuseg
from benchmarks import damage, datasets
from benchmarks.measure import Table, load, ms, peak_bytes, race, times
from benchmarks.sat_peers import literal_aitv, opencv_kmeans, tv_kmeans
from gpuseg.metrics import dice, psnr

BOX, MOTION = gpuseg.blur.box(15), gpuseg.blur.motion(5, angle=45)
GREY, GREEN = np.array(1.0), np.array([0.5, 0.9, 0.25])
# Colour, blur, share and kind of impulses, λ, μ, and the Dice of the paper's Tables 1 and 2.
CASES = [
    (GREY, None, 0.65, "RV", 2, 2, 0.9793),
    (GREY, None, 0.65, "SP", 1.5, 0.8, 0.9658),
    (GREY, BOX, 0.5, "RV", 6.5, 1, 0.9581),
    (GREY, BOX, 0.5, "SP", 3.5, 5, 0.9522),
    (GREEN, None, 0.6, "RV", 1.4, 1, 0.9839),
    (GREEN, None, 0.6, "SP", 1, 1, 0.9748),
    (GREEN, MOTION, 0.45, "RV", 6.6, 1.6, 0.9872),
    (GREEN, MOTION, 0.45, "SP", 2.4, 2.4, 0.9780),
]


def shape(data: Path) -> np.ndarray:
    return load(data / "aitv/shape.png", "L") > 0.5


def corrupted_copies(truth: np.ndarray, case: tuple) -> list[np.ndarray]:
    color, blur, share, kind, *_ = case
    image = np.multiply.outer(truth, color)
    image = image if blur is None else damage.blurred(image, blur)
    return [damage.stretched(damage.impulses(image, share, kind, seed)) for seed in range(3)]


def mean_dice(images: list[np.ndarray], truth: np.ndarray, **options: object) -> float:
    return fmean(dice(gpuseg.sat(image, 2, **options).labels, truth) for image in images)


def paper(data: Path) -> Table:
    """Dice on the paper's shape, mean of 3 noise draws"""
    table = Table(
        "case", "paper", "its settings, best α", "difference", "α = 0.5", '`noise="impulse"`',
        digits=4,
    )  # fmt: skip
    truth = shape(data)
    for case in CASES:
        color, blur, share, kind, lam, mu, published = case
        score = partial(mean_dice, corrupted_copies(truth, case), truth, blur=blur)
        theirs = partial(score, fidelity=lam, smoothness=mu, boundary="periodic")
        best = max(theirs(alpha=alpha) for alpha in (0.2, 0.4, 0.6, 0.8))
        name = ("colour, " if color.ndim else "grey, ") + ("" if blur is None else "blur, ")
        name += f"{share:.0%} {kind}"
        table.add(
            name, published, best, f"{best - published:+.4f}", theirs(), score(noise="impulse")
        )
    return table


def retina(data: Path) -> Table:
    """Dice on vessel masks 22 to 25 under Gaussian noise"""
    table = Table(
        "σ", "defaults", "scikit-image TV, best weight for each picture", "worst difference"
    )
    ground_truth = [load(path, "L") > 0.5 for path in sorted((data / "retina").glob("*.gif"))[1:]]
    for sigma in (0.1, 0.2, 0.3, 0.4, 0.5):
        ours, peer = [], []
        for seed, truth in enumerate(ground_truth, 1):
            image = damage.gaussian(truth, sigma, seed).astype(np.float32)
            ours.append(mean_dice([image], truth))
            weights = sigma * np.array([0.35, 0.5, 0.6, 0.75, 0.9, 1.2])
            peer.append(max(dice(tv_kmeans(image, 2, float(w))[0], truth) for w in weights))
        table.add(f"{sigma}", fmean(ours), fmean(peer), f"{min(np.subtract(ours, peer)):+.3f}")
    return table


def speed(data: Path) -> Table:
    """`smooth` on the 385×385 shape with 65% random impulses"""
    image = corrupted_copies(shape(data), CASES[0])[0]
    fused = partial(gpuseg.smooth, image, fidelity=2, smoothness=2)
    runners = {
        "fused": fused,
        'fused, `boundary="periodic"`': partial(fused, boundary="periodic"),
        "plain PyTorch": gpuseg.use_backend("torch")(fused),
        "Algorithm 2 in NumPy": partial(literal_aitv, image.astype(float), 2, 2),
    }
    table = Table("solver", "time", "against fused")
    seconds = race(*runners.values(), rounds=9)
    for name, taken in zip(runners, seconds, strict=True):
        table.add(name, ms(taken), times(taken / seconds[0]))
    return table


def count_small_objects(labels: object) -> int:
    """Pieces of under 10 pixels."""
    return int((np.bincount(label(np.asarray(labels), -1, connectivity=1).ravel())[1:] < 10).sum())


def whole(data: Path) -> Table:
    """Whole `sat` with k=6 on photographs with noise of σ = 0.15"""
    cv2.setNumThreads(torch.get_num_threads())
    table = Table("picture", "method", "time", "against `sat`", "PSNR", "small objects", digits=2)

    def ours(image: np.ndarray, **options: object) -> tuple:
        result = gpuseg.sat(image, 6, **options)
        return result.labels, lambda: result.piecewise.permute(1, 2, 0)

    for name in ("house", "man", "building"):
        clean = load(data / f"aitv/{name}.jpg")
        noisy = damage.gaussian(clean, 0.15, 0).clip(0, 1).astype(np.float32)
        weight = max(
            (0.07, 0.1, 0.14, 0.2), key=lambda w, x=noisy, y=clean: psnr(tv_kmeans(x, 6, w)[1], y)
        )
        runners = {
            "`sat`": partial(ours, noisy),
            "`sat`, `min_size=0`": partial(ours, noisy, min_size=0),
            "scikit-image TV, best weight, and scikit-learn": partial(tv_kmeans, noisy, 6, weight),
            "OpenCV filters and k-means": partial(opencv_kmeans, noisy, 6),
        }
        seconds = race(*runners.values(), rounds=3)
        for (method, run), taken in zip(runners.items(), seconds, strict=True):
            labels, means = run()
            score = psnr(means() if callable(means) else means, clean)
            table.add(
                name,
                method,
                ms(taken),
                times(taken / seconds[0]),
                score,
                count_small_objects(labels),
            )
    return table


def photographs(data: Path) -> Table:
    """Whole `sat` with k=6 on every tenth photograph of BSDS500 val, with no added noise"""
    images = [np.float32(image / 255) for image, _ in datasets.bsds(data, "val", 10)]
    methods = {
        "`sat`": lambda image: gpuseg.sat(image, 6),
        "scikit-image TV and scikit-learn": lambda image: tv_kmeans(image, 6, 0.1),
        "OpenCV filters and k-means": lambda image: opencv_kmeans(image, 6),
    }
    runners = (lambda method=method: list(map(method, images)) for method in methods.values())
    seconds = race(*runners, rounds=2)
    table = Table("method", "time a picture", "against `sat`")
    for name, taken in zip(methods, seconds, strict=True):
        table.add(name, ms(taken / len(images)), times(taken / seconds[0]))
    return table


def scaling(data: Path) -> Table:
    """`sat` on 10 times the pixels"""
    table = Table("picture", "time, small", "time, large", "ratio", "peak memory, float32 copies")
    for name, picture, k in (
        ("shape", shape(data), 2),
        ("house", load(data / "aitv/house.jpg"), 6),
    ):
        tiled = np.tile(picture, (2, 5, 1)[: picture.ndim])
        images = [damage.gaussian(one, 0.15, 0).astype(np.float32) for one in (picture, tiled)]
        small, large = race(*(partial(gpuseg.sat, image, k) for image in images))
        size = tuple(np.atleast_3d(tiled).transpose(2, 0, 1).shape)
        setup = f"image = torch.rand{size}; gpuseg.sat(image[:, :99, :99], 2)"
        copies = peak_bytes(setup, f"gpuseg.sat(image, {k})") / (4 * tiled.size)
        table.add(name, ms(small), ms(large), times(large / small), f"{copies:.1f}")
    return table


def brain(data: Path) -> Table:
    """Dice of grey and white matter in the MNI152 volume with noise of 10% of its range, k=4"""
    t1, grey, white = (
        torch.from_numpy(nibabel.load(data / f"mni152/{name}.nii.gz").get_fdata()).float()
        for name in ("t1", "gm", "wm")
    )
    noise = torch.randn(t1.shape, generator=torch.Generator().manual_seed(0))
    noisy = (t1 / t1.max() + 0.1 * noise)[None, None]
    table = Table("smoothing", "grey matter", "white matter")
    for name, options in (("next to none", {"fidelity": 1e4, "smoothness": 0}), ("defaults", {})):
        labels = gpuseg.sat(noisy, 4, **options).labels[0]
        table.add(
            name,
            dice(labels == 2, grey > grey.max() / 2),
            dice(labels == 3, white > white.max() / 2),
        )
    return table


TABLES = (paper, retina, speed, whole, photographs, scaling, brain)
