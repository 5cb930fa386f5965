"""`gpuseg compile`."""

import time

import gpuseg
from gpuseg.cli import console
from gpuseg.core.errors import collected_warnings


def compile_kernels() -> None:
    """Compile the CPU kernels into the cache now, as for a container's image."""
    import torch

    start = time.perf_counter()
    image = torch.rand(3, 160, 160, generator=torch.Generator().manual_seed(0))
    marks = torch.zeros(160, 160, dtype=torch.int64)
    marks[:4] = 2
    marks[70:90, 70:90] = 1
    clip = (255 * torch.stack([image] * 4)).byte()
    clip[1, :, 40:90, 40:90] = 0
    calls = (
        lambda: gpuseg.sat(image, 3),
        lambda: gpuseg.sat(image, 2, noise="impulse", max_iter=2),
        lambda: gpuseg.classify(image, marks),
        lambda: gpuseg.cutout(image, marks),
        lambda: gpuseg.ncut(image, 2, max_iter=2),
        lambda: gpuseg.hierarchy(image),
        lambda: gpuseg.matte(image, marks == 1),
        lambda: gpuseg.refine(image.log(), image),
        lambda: gpuseg.nn.Smooth(2)(image[None]).sum().backward(),
        lambda: gpuseg.nn.SegSALSA(2)(image[None]).sum().backward(),
        lambda: gpuseg.nn.Refine(1)(image[None], image[None]).sum().backward(),
        lambda: list(gpuseg.video.moving_objects(clip)),
        lambda: list(gpuseg.video.segment(clip, 2, working_pixels=999)),
    )
    # Workers that have one thread run a serial twin of each kernel.
    thread_counts = sorted({1, torch.get_num_threads()})
    rounds = [(count, call) for count in thread_counts for call in calls]
    # The results are not used, so a warning that a solver stopped short would only mislead.
    with gpuseg.use_backend("numba"), collected_warnings():
        for count, call in console.counted(rounds):
            torch.set_num_threads(count)
            call()
    console.inform(f"The kernels are compiled, after {time.perf_counter() - start:.0f} s")
