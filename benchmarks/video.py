"""Video: moving objects, and regions."""

import itertools
import time
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np
import torch
from PIL import Image

import gpuseg
from benchmarks.measure import Table, load, ms, peak_bytes, times
from benchmarks.sat_peers import tv_kmeans
from gpuseg.metrics import iou, psnr


def _ground_truth(folder: Path) -> list[np.ndarray]:
    return [np.asarray(Image.open(path).convert("L")) for path in sorted(folder.iterdir())]


def _ransac(flow: np.ndarray, share: float) -> np.ndarray:
    """What is further from a RANSAC homography than `share` of Otsu's level."""
    points = np.dstack(np.meshgrid(*map(np.arange, flow.shape[1::-1]))).astype(np.float32)
    few = (slice(None, None, 8),) * 2
    pairs = points[few].reshape(-1, 2), (points + flow)[few].reshape(-1, 2)
    homography = cv2.findHomography(*pairs, cv2.RANSAC, 1.0)[0]
    errors = np.linalg.norm(cv2.perspectiveTransform(points, homography) - points - flow, axis=2)
    levels = (errors * (255 / errors.max())).astype(np.uint8)
    return levels > share * cv2.threshold(levels, 0, 1, cv2.THRESH_OTSU)[0]


def moving_camera(data: Path) -> Table:
    """Mean IoU on DAVIS 2016, all from the same DIS flow"""
    clips, columns = sorted((data / "davis2016/frames").iterdir()), []
    shares = (0.7, 1, 1.3)
    for clip in clips:
        frames, ground_truth = (
            list(gpuseg.io.read_video(clip)),
            _ground_truth(clip.parents[1] / "truth" / clip.name),
        )
        flows = [gpuseg.video.optical_flow(*pair) for pair in itertools.pairwise(frames)]
        flows.append(-gpuseg.video.optical_flow(frames[-1], frames[-2]))
        candidates = [
            (result.mask for result in gpuseg.video.moving_objects(frames, camera="moving")),
            (gpuseg.motion_segmentation(flow).mask for flow in flows),
            *(
                [_ransac(flow.permute(1, 2, 0).numpy(), share) for flow in flows]
                for share in shares
            ),
        ]
        columns.append(
            [fmean(map(iou, masks, (t > 127 for t in ground_truth))) for masks in candidates]
        )
    ours, alone, *peers = zip(*columns, strict=True)
    table = Table("method", *(clip.name for clip in clips), "mean")
    for name, scores in (
        ("`video.moving_objects`", ours),
        ("`motion_segmentation` on each flow, with no picture", alone),
        ("RANSAC homography, best of 3 thresholds", max(peers, key=sum)),
    ):
        table.add(name, *scores, fmean(scores))
    return table


def regions(data: Path) -> Table:
    """`video.segment` on `bikes.mp4` with k=5, decoding included; the peers get every tenth frame"""
    path = data / "videos/bikes.mp4"
    some = [frame / 255 for frame in itertools.islice(gpuseg.io.read_video(path), 0, None, 10)]
    gpuseg.sat(some[0], 5), list(gpuseg.video.segment(some[:3], 5))
    arrays = [frame.permute(1, 2, 0).contiguous().numpy() for frame in some]

    def streamed() -> list[torch.Tensor]:
        pictures = (result.piecewise for result in gpuseg.video.segment(path, 5))
        return list(itertools.islice(pictures, 0, None, 10))

    def peer() -> list[np.ndarray]:
        return [tv_kmeans(array, 5, 0.1)[1].transpose(2, 0, 1) for array in arrays]

    runners = {
        "`video.segment`": (250, streamed),
        "`sat` on each frame": (25, lambda: [gpuseg.sat(frame, 5).piecewise for frame in some]),
        "scikit-image TV and k-means": (25, peer),
    }
    table, first = (
        Table("method", "time a frame", "against ours", "PSNR of the regions", digits=2),
        None,
    )
    for name, (count, run) in runners.items():
        start = time.perf_counter()
        pictures = run()
        seconds = (time.perf_counter() - start) / count
        first = first or seconds
        score = fmean(
            psnr(torch.as_tensor(x), frame) for x, frame in zip(pictures, some, strict=True)
        )
        table.add(name, ms(seconds), times(seconds / first), score)
    return table


def flicker(data: Path) -> Table:
    """The share of pixels that change label between frames of a still photograph with fresh noise"""
    still = torch.from_numpy(load(data / "aitv/house.jpg")).permute(2, 0, 1)
    table = Table("σ", "`video.segment`", "with `temporal=0.7`", "`sat` on each frame")
    for sigma in (0.02, 0.05, 0.1):
        frames = still + sigma * torch.randn(
            12, *still.shape, generator=torch.Generator().manual_seed(0)
        )
        runs = (
            gpuseg.video.segment(frames, 5),
            gpuseg.video.segment(frames, 5, temporal=0.7),
            (gpuseg.sat(frame, 5) for frame in frames),
        )
        changes = (torch.stack([r.labels for r in run]).diff(dim=0) != 0 for run in runs)
        table.add(f"{sigma}", *(f"{change.float().mean():.2%}" for change in changes))
    return table


def memory(data: Path) -> Table:
    """Peak memory of the process, for frames of 160×120"""
    table = Table("call", "200 frames", "2000 frames", "ratio", digits=2)
    for call in ("segment(clip, 4)", "moving_objects(clip)", "foreground(clip)"):
        run = (
            "clip = (still + 0.01 * (i % 2) for i in range({}))\nfor _ in gpuseg.video."
            + call
            + ": pass"
        )
        setup = "still = torch.linspace(0, 0.9, 160).repeat(3, 120, 1)\n" + run.format(3)
        few, many = (peak_bytes(setup, run.format(count), whole=True) for count in (200, 2000))
        table.add(f"`{call}`", f"{few >> 20} MiB", f"{many >> 20} MiB", many / few)
    return table


TABLES = (moving_camera, regions, flicker, memory)
