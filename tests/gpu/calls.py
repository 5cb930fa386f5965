"""Every method and layer on tiny input, with a backward pass wherever there is a gradient."""

import torch

import gpuseg
from tests.contract.methods import METHODS, strokes
from tests.nn.layers import LAYERS
from tests.scenes import disc, photo, rand, randn


def _learning(run, image=None):
    def call():
        given = (photo(24, 28) if image is None else image).clone().requires_grad_()
        found = run(given)
        if not found.requires_grad:
            return [found]
        return [found, *torch.autograd.grad((found * rand(*found.shape)).sum(), given)]

    return call


def _of(method):
    return lambda x: getattr(method.run(x), method.soft) if method.soft else method.answer(x)


def _hot():
    image = 0.01 * photo(70, 70)
    image[:, 9, 9] = 50
    return image


def _network():
    network = torch.nn.Conv2d(3, 8, 4, 4)
    network.weight.data, network.bias.data = randn(8, 3, 4, 4), randn(8)
    return gpuseg.Backbone(network, tokens=20)


def _masked(values):
    return gpuseg.Raster(values, "ZYX", valid=rand(*values.shape) > 0.2)


_BATCH, _VOLUME = torch.stack([photo(12, 14), photo(12, 14, seed=1)]), rand(1, 2, 4, 8, 8)
_CLIP = photo(32, 32).repeat(6, 1, 1, 1) + 0.02 * randn(6, 3, 32, 32)
_CLIP[2, :, 4:12, 4:12] = 1

CALLS = {
    **{method.name: _learning(_of(method)) for method in METHODS},
    **{f"nn.{x}": _learning(make(2), _BATCH) for x, make in LAYERS.items()},
    **{
        f"nn.{x}:checkpoint": _learning(make(2, checkpoint=True), _BATCH)
        for x, make in LAYERS.items()
    },
    "nn.Refine:volume": _learning(lambda x: gpuseg.nn.Refine(1)(x[..., ::2, ::2, ::2], x), _VOLUME),
    "refine": _learning(lambda x: gpuseg.refine(x[:, ::4, ::4].log1p() - 1, x).probabilities),
    "matte": _learning(lambda x: gpuseg.matte(x, disc(24, 28)).alpha),
    "smooth:gaps": _learning(lambda x: gpuseg.smooth(_masked(x)).image, _VOLUME[0, 0]),
    "smooth:blur": _learning(lambda x: gpuseg.smooth(x, blur=rand(3, 3)).image),
    "smooth:hot": _learning(lambda x: gpuseg.smooth(x).image, _hot()),
    "ncut:reduced": _learning(lambda x: gpuseg.ncut(x, 2, working_pixels=150).embedding),
    "pfe:contours": _learning(
        lambda x: (
            gpuseg.pfe(x, boundaries=x.mean(0).abs(), radius=1.5, working_pixels=150).embedding
        )
    ),
    "cutout:backbone": _learning(lambda x: gpuseg.cutout(x, backbone=_network()).field),
    "classify:backbone": _learning(
        lambda x: gpuseg.classify(x, strokes(x), backbone=_network()).field
    ),
    "masked_rpca": lambda: [gpuseg.masked_rpca(_CLIP).mask],
    "motion_segmentation": lambda: [gpuseg.motion_segmentation(photo()[:2]).mask],
    "video.moving_objects": lambda: [x.mask for x in gpuseg.video.moving_objects(_CLIP)],
    "video.segment": lambda: [x.labels for x in gpuseg.video.segment(_CLIP, 2)],
}
