"""`Backbone`, and the tokens that it gives a method."""

import functools
import hashlib
import math
import os
import threading
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional

from gpuseg.backbones import networks
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.ops import resize
from gpuseg.ops.color import leading_components
from gpuseg.runtime.precision import exact_convolutions

# ImageNet's, which nearly every image network was trained with.
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
# How many pictures go through the network at once, on a CPU and elsewhere.
_CPU_BATCH, _GPU_BATCH = 1, 8


class Tokens(NamedTuple):
    """Unit vectors `(B, F, h, w)` from shallow to deep, and the share of each cell that has data."""

    layers: tuple[Tensor, ...]
    share: Tensor

    def sample(self, at: slice) -> "Tokens":
        return Tokens(tuple(layer[at] for layer in self.layers), self.share[at])

    def axes(self, count: int) -> tuple[Tensor, Tensor]:
        """The last layer's mean `(B, F, 1)`, and its leading axes `(B, F, count)`, over its spread."""
        points, weights = self.layers[-1].flatten(2), self.share.flatten(2)
        weights = weights / weights.sum(2, keepdim=True)
        mean = (points * weights).sum(2, keepdim=True)
        scatter = ((points - mean) * weights) @ (points - mean).mT
        variances, axes = (x[..., -count:].flip(-1) for x in torch.linalg.eigh(scatter))
        axes = axes * torch.where(axes.sum(1, keepdim=True) < 0, -1, 1)
        return mean, axes / variances.sum(1).clamp(min=1e-8).sqrt()[:, None, None]

    def components(self, count: int, axes: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The last layer on its own leading axes, or on given ones. Their variances sum to 1."""
        last = self.layers[-1]
        mean, directions = (x.to(last) for x in axes or self.axes(count))
        return (directions.mT @ (last.flatten(2) - mean)).unflatten(2, last.shape[2:])


class Backbone:
    """A pretrained network that says what is where, coarsely. Pass it to a method as `backbone=`.

    It remembers the features of the last picture, so that further calls on that are quick.

    Args:
        source: `"dinov2"`, which is `facebook/dinov2-small`; any Hugging Face name or a local folder,
            which need the extra `backbone`; or an `nn.Module` that takes `(B,3,H,W)` normalised as
            for ImageNet, and gives maps or tokens.
        tokens: About how many cells the picture is seen as, whatever its size. More are finer and slower.
        device: Where the network runs. None follows each picture.

    Examples:
        >>> import gpuseg, torch
        >>> backbone = gpuseg.Backbone(torch.nn.Conv2d(3, 8, 16, 16), tokens=12)
        >>> backbone(torch.rand(3, 90, 120)).shape
        torch.Size([8, 3, 4])
    """

    def __init__(
        self,
        source: str | os.PathLike[str] | nn.Module = "dinov2",
        *,
        tokens: int = 1100,
        device: torch.device | str | None = None,
    ) -> None:
        self._count = checks.integer("tokens", tokens, least=4, most=10_000)
        self._device, self._lock = device, threading.Lock()
        self._last: tuple[Tensor, tuple[Tensor, ...]] | None = None
        if isinstance(source, nn.Module):
            self._source: Any = source
            self._network, self.name = source, type(source).__name__
        elif isinstance(source, str | os.PathLike):
            self._source = os.path.abspath(source) if os.path.isdir(source) else os.fspath(source)
            self._network = networks.load(self._source)
            self.name = (
                os.path.basename(self._source)
                if os.path.isdir(source)
                else networks.SHORT_NAMES.get(self._source, self._source)
            )
        else:
            raise InputError(
                f"a backbone is a name, a folder or an nn.Module; got {type(source).__name__}"
            )

    def __call__(self, image: ImageLike) -> Tensor:
        """The deepest features, `(F, h, w)` after any batch axis. `features=` takes them as they are."""
        picture = as_scaled("image", image)
        return picture.layout.samples(self._tokens(picture).layers[-1])

    def __repr__(self) -> str:
        return f"Backbone({self.name!r}, tokens={self._count}, weights {self._digest})"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Backbone, tokens=self._count, device=self._device), (self._source,)

    @lazy
    def _digest(self) -> str:
        """Of a sample of the weights, by which a stored model knows them under any name."""
        digest = hashlib.sha256()
        for weight in self._network.state_dict().values():
            some = weight.detach().flatten()[:: weight.numel() // 256 + 1]
            digest.update(some.float().cpu().numpy().tobytes())
        return digest.hexdigest()[:12]

    def _tokens(self, picture: Scaled) -> Tokens:
        if picture.raw.ndim != 4:
            raise InputError("a backbone takes flat pictures, and this is a volume")
        (height, width), patch = picture.raw.shape[2:], networks.patch_of(self._network)
        rows = min(max(round(math.sqrt(self._count * height / width)), 2), self._count // 2)
        grid = rows, max(min(round(rows * width / height), 2 * self._count // rows), 2)
        with torch.no_grad():
            size = [patch * count for count in grid]
            pixels = _as_rgb(resize.linear(picture.bounded, size, antialias=True))
            with self._lock:
                last = self._last
                if last is None or last[0].device != pixels.device or not last[0].equal(pixels):
                    self._last = last = pixels, self._layers(pixels, grid)
            share = torch.ones_like(last[1][0][:, :1])
            if picture.valid is not None:
                share = functional.adaptive_avg_pool2d(picture.valid.to(share), grid)
        return Tokens(tuple(layer.to(picture.low) for layer in last[1]), share.to(picture.low))

    def _layers(self, pixels: Tensor, grid: tuple[int, int]) -> tuple[Tensor, ...]:
        network, parts = self._network.to(self._device or pixels.device), []
        like = next(network.parameters(), pixels)
        mean, deviation = (pixels.new_tensor(x).view(3, 1, 1) for x in (_MEAN, _DEVIATION))
        modes = [(module, module.training) for module in network.modules()]
        try:
            network.eval()
            for run in pixels.split(_CPU_BATCH if like.is_cpu else _GPU_BATCH):
                with exact_convolutions:
                    maps = networks.maps_of(network, ((run - mean) / deviation).to(like), grid)
                parts.append([_on_grid(x.to(pixels), grid) for x in maps])
        finally:
            for module, was_training in modes:
                module.training = was_training
        return tuple(torch.cat(layer) for layer in zip(*parts, strict=True))


Source: TypeAlias = Backbone | str | os.PathLike[str] | nn.Module


def _as_rgb(data: Tensor) -> Tensor:
    if data.shape[1] > 3:
        data = leading_components(data, 3)
        low, high = (end((2, 3), keepdim=True) for end in (data.amin, data.amax))
        data = (data - low) / (high - low).clamp(min=1e-6)
    return (
        data.expand(-1, 3, -1, -1)
        if data.shape[1] == 1
        else functional.pad(data, (0, 0, 0, 0, 0, 3 - data.shape[1]))
    )


def _on_grid(features: Tensor, grid: tuple[int, int]) -> Tensor:
    if features.shape[2:] != grid:
        features = resize.linear(features, grid, antialias=True)
    return functional.normalize(features).contiguous()


_named = functools.lru_cache(2)(Backbone)


def as_backbone(source: Source) -> Backbone:
    """A name is loaded once."""
    if isinstance(source, str | os.PathLike):
        return _named(os.path.abspath(source) if os.path.isdir(source) else os.fspath(source))
    return source if isinstance(source, Backbone) else Backbone(source)


def tokens_of(source: Source | None, picture: Scaled) -> Tokens | None:
    return None if source is None or len(picture.raw) == 0 else as_backbone(source)._tokens(picture)
