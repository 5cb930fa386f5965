"""The methods with a backbone, and `matte`."""

from functools import partial
from pathlib import Path
from statistics import fmean
from time import perf_counter

import gpuseg
from benchmarks import datasets
from benchmarks.measure import Table, ms, race, times
from gpuseg import metrics


def cutouts(data: Path) -> Table:
    """Mean IoU of `cutout`, and in brackets on the pictures that nothing was fitted on"""
    backbone, rows = gpuseg.Backbone(), {}
    for (image, sparse, truth), (_, fuller, _) in zip(
        *(datasets.grabcut(data, x) for x in (1, 2)), strict=True
    ):
        prompts = {
            "sparse strokes": (sparse, None),
            "fuller strokes": (fuller, None),
            "box": (None, datasets.widened_box(truth)),
        }
        for name, (marks, box) in prompts.items():
            masks = (
                gpuseg.cutout(image, marks, box=box, backbone=x).mask for x in (None, backbone)
            )
            rows.setdefault(name, []).append([datasets.object_iou(x, truth) for x in masks])
    table = Table("prompt", "without", "with `dinov2`")
    for name, found in rows.items():
        table.add(
            f"GrabCut, {name}",
            *(f"{fmean(x):.3f} ({fmean(x[1::2]):.3f})" for x in zip(*found, strict=True)),
        )
    return table


def others(data: Path) -> Table:
    """The other methods, without a backbone and with one"""
    backbone, table = gpuseg.Backbone(), Table("method, data, measure", "without", "with `dinov2`")
    for name in ("camvid/val", "monuseg", "isbi2012", "blood"):
        scenes = datasets.scribbled(data, name)
        found = (
            fmean(
                datasets.mean_iou(gpuseg.classify(x, y, backbone=one).labels, z)
                for x, y, z in scenes
            )
            for one in (None, backbone)
        )
        table.add(f"`classify`, {name}, mean IoU", *found)
    for method in (gpuseg.ncut, gpuseg.pfe_segment):
        found = (
            fmean(
                metrics.covering(method(x, 6, backbone=one).labels, y)
                for x, y in datasets.bsds(data, "val", 10)
            )
            for one in (None, backbone)
        )
        table.add(f"`{method.__name__}`, k=6, a tenth of BSDS500 val, covering", *found)

    def covering(one: gpuseg.Backbone | None) -> float:
        trees = ((gpuseg.hierarchy(x, backbone=one), y) for x, y in datasets.bsds(data, "val"))
        return fmean(metrics.covering(tree.cut(), ground_truth) for tree, ground_truth in trees)

    table.add(
        "`hierarchy`, BSDS500 val, covering at the default cut", covering(None), covering(backbone)
    )
    return table


def cost(data: Path) -> Table:
    """Time at 481×321, beyond the network's own pass"""
    image, marks, _ = next(x for x in datasets.grabcut(data, 1) if x[1].size == 481 * 321)
    backbone, table = gpuseg.Backbone(), Table("call", "without", "with", "ratio")
    for method, second in (
        (gpuseg.cutout, [marks]),
        (gpuseg.classify, [marks]),
        (gpuseg.ncut, [6]),
        (gpuseg.hierarchy, []),
    ):
        bare, with_backbone = race(
            *(partial(method, image, *second, backbone=x) for x in (None, backbone)), rounds=2
        )
        table.add(f"`{method.__name__}`", ms(bare), ms(with_backbone), times(with_backbone / bare))
    table.add(
        "the network",
        "",
        ms(race(lambda: gpuseg.Backbone(backbone._network)(image), rounds=1)[0]),
        "",
    )
    return table


def mattes(data: Path) -> Table:
    """Mean error of α in the unknown band, on the alphamatting.com training pictures"""
    import pymatting

    scenes = datasets.matting(data)
    table = Table("method", "all 14", "the 7 not used for tuning", "time a picture", digits=4)
    for name, method in (
        ("`matte`, with the foreground", lambda x, y: gpuseg.matte(x, y).alpha.numpy()),
        (
            "pymatting's closed form, α alone",
            lambda x, y: pymatting.estimate_alpha_cf(x.astype(float), y.astype(float)),
        ),
    ):
        method(*scenes[0][:2])
        start = perf_counter()
        errors = [datasets.alpha_error(method(x, y), y, z) for x, y, z in scenes]
        table.add(
            name, fmean(errors), fmean(errors[1::2]), ms((perf_counter() - start) / len(scenes))
        )
    return table


TABLES = (cutouts, others, cost, mattes)
