"""`Backbone`, and the tokens that it gives a method."""

import functools
import math
import os
import threading
from collections import deque
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional

from gpuseg.backbones import defaults, loading, networks
from gpuseg.backbones.identity import Identity, weights_digest
from gpuseg.backbones.networks import Preprocessing
from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.lazy import lazy
from gpuseg.image.inputs import Scaled, as_scaled
from gpuseg.image.raster import ImageLike
from gpuseg.ops import resize
from gpuseg.ops.color import leading_components


class PrincipalAxes(NamedTuple):
    """The `mean` `(B, F, 1)` of some tokens, and the `directions` `(B, F, count)` to project them on."""

    mean: Tensor
    directions: Tensor


class Tokens(NamedTuple):
    """Unit vectors `(B, F, h, w)` from shallow to deep, and the share of each cell that has data."""

    layers: tuple[Tensor, ...]
    share: Tensor

    def sample(self, at: slice) -> "Tokens":
        return Tokens(tuple(layer[at] for layer in self.layers), self.share[at])

    def principal_axes(self, count: int) -> PrincipalAxes:
        """Those of the last layer, scaled so that the variances along them sum to 1."""
        points = self.layers[-1].flatten(2)
        weights = self.share.flatten(2)
        weights = weights / weights.sum(2, keepdim=True)
        mean = (points * weights).sum(2, keepdim=True)
        covariance = ((points - mean) * weights) @ (points - mean).mT
        variances, axes = torch.linalg.eigh(covariance)
        variances = variances[..., -count:].flip(-1)
        axes = axes[..., -count:].flip(-1)
        # An eigenvector's sign is arbitrary, and differs between devices.
        axes = axes * torch.where(axes.sum(1, keepdim=True) < 0, -1, 1)
        return PrincipalAxes(mean, axes / variances.sum(1).clamp(min=1e-8).sqrt()[:, None, None])

    def projected(self, axes: PrincipalAxes) -> Tensor:
        """The last layer on `axes`, as `(B, count, h, w)`."""
        last = self.layers[-1]
        centred = last.flatten(2) - axes.mean.to(last)
        return (axes.directions.to(last).mT @ centred).unflatten(2, last.shape[2:])


class _Evaluation(NamedTuple):
    """What went into the network, and what came out."""

    pixels: Tensor
    layers: tuple[Tensor, ...]

    def is_for(self, pixels: Tensor) -> bool:
        return self.pixels.device == pixels.device and self.pixels.equal(pixels)


class Backbone:
    """A pretrained network that gives coarse semantic features. Pass it to a method as `backbone=`.

    Args:
        source: `"dinov2"`, which is `facebook/dinov2-small`; any Hugging Face name or a local folder,
            which need the extra `backbone`; or an `nn.Module` that takes `(B,3,H,W)`, and gives
            maps or tokens. Pictures are normalised as a checkpoint or a timm model states, and
            otherwise as for ImageNet.
        tokens: About how many cells the picture is seen as, whatever its size. More are finer and slower.
        device: Where the network runs. None follows each picture.
        cache: How many pictures' features it remembers, so that further calls on those are quick.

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
        tokens: int = defaults.TOKENS,
        device: torch.device | str | None = None,
        cache: int = 1,
    ) -> None:
        self._count = checks.integer("tokens", tokens, least=4, most=10_000)
        self._device = device
        self._lock = threading.Lock()
        self._recent: deque[_Evaluation] = deque(maxlen=checks.integer("cache", cache, least=0))
        self._source: str | nn.Module
        normalization = None
        if isinstance(source, nn.Module):
            self._source = self._network = source
            self.name = type(source).__name__
        elif isinstance(source, str | os.PathLike):
            self._source = _resolved(source)
            self._network, normalization = loading.load(self._source)
            self.name = loading.name_of(self._source)
        else:
            raise InputError(
                f"a backbone is a name, a folder or an nn.Module; got {type(source).__name__}"
            )
        self._preprocessing = Preprocessing.of(self._network, normalization)

    def __call__(self, image: ImageLike) -> Tensor:
        """The deepest features, `(F, h, w)` after any batch axis. `features=` takes them as they are."""
        picture = as_scaled("image", image)
        return picture.layout.samples(self._tokens(picture).layers[-1])

    @property
    def blocks(self) -> int:
        """How many blocks a plain transformer has. It is 0 for any other network."""
        return len(networks.blocks_of(self._network))

    @torch.no_grad()
    def embed(
        self, crops: Tensor, *, tokens: int | None = None, blocks: int | None = None
    ) -> Tensor:
        """Unit feature vectors `(B, F, h, w)` of a batch, which is neither rescaled nor remembered.

        Args:
            crops: `(B, C, H, W)` in 0–1, such as the surroundings of several objects at one size.
            tokens: About how many cells each is seen as. None is the backbone's own number.
            blocks: Stop a transformer after so many of its `blocks`, which saves the others' time.
        """
        if not isinstance(crops, Tensor) or crops.ndim != 4 or not crops.is_floating_point():
            raise InputError("crops must be a tensor (B,C,H,W) of floats in 0–1")
        count = self._count if tokens is None else checks.integer("tokens", tokens, least=4)
        pixels, grid = self._as_seen(crops, count)
        with self._lock:
            return self._evaluate(pixels, grid, blocks)[-1]

    def __repr__(self) -> str:
        return identity_of(self).describe(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        options = {"tokens": self._count, "device": self._device, "cache": self._recent.maxlen}
        return functools.partial(Backbone, **options), (self._source,)  # type: ignore[arg-type]

    @lazy
    def _digest(self) -> str:
        """It covers the preprocessing too, unless that is the usual one."""
        is_usual = self._preprocessing == Preprocessing.usual(self._network)
        return weights_digest(self._network, "" if is_usual else repr(self._preprocessing))

    @lazy
    def _with_usual_preprocessing(self) -> "Backbone":
        other = object.__new__(Backbone)
        vars(other).update(vars(self), _recent=deque(maxlen=self._recent.maxlen))
        vars(other).pop("_digest", None)
        other._preprocessing = Preprocessing.usual(self._network)
        return other

    def _as_seen(self, data: Tensor, count: int) -> tuple[Tensor, tuple[int, int]]:
        """RGB of about `count` patches, and their grid."""
        height, width = data.shape[2:]
        grid = _token_grid(height, width, count)
        size = [self._preprocessing.patch * cells for cells in grid]
        return _as_rgb(resize.linear(data, size, antialias=True)), grid

    def _evaluate(
        self, pixels: Tensor, grid: tuple[int, int], blocks: int | None = None
    ) -> tuple[Tensor, ...]:
        network = self._network.to(self._device or pixels.device)
        normalization = self._preprocessing.normalization
        return networks.evaluate(network, pixels, grid, normalization, blocks=blocks)

    def _tokens(self, picture: Scaled) -> Tokens:
        if picture.raw.ndim != 4:
            raise InputError("a backbone takes flat pictures, and this is a volume")
        with torch.no_grad():
            pixels, grid = self._as_seen(picture.bounded, self._count)
            layers = self._layers(pixels, grid)
            share = torch.ones_like(layers[0][:, :1])
            if picture.valid is not None:
                share = functional.adaptive_avg_pool2d(picture.valid.to(share), grid)
        return Tokens(tuple(layer.to(picture.low) for layer in layers), share.to(picture.low))

    def _layers(self, pixels: Tensor, grid: tuple[int, int]) -> tuple[Tensor, ...]:
        """The network is run only if the pixels differ from the recent ones."""
        with self._lock:
            for evaluation in self._recent:
                if evaluation.is_for(pixels):
                    return evaluation.layers
            layers = self._evaluate(pixels, grid)
            self._recent.append(_Evaluation(pixels, layers))
            return layers


Source: TypeAlias = Backbone | str | os.PathLike[str] | nn.Module

_load_once = functools.lru_cache(2)(Backbone)


def as_backbone(source: Source) -> Backbone:
    """A name is loaded once."""
    if isinstance(source, Backbone):
        return source
    if isinstance(source, str | os.PathLike):
        return _load_once(_resolved(source))
    return Backbone(source)


def identity_of(backbone: Backbone) -> Identity:
    """Backbones of equal identity give the same features."""
    return Identity(tokens=backbone._count, digest=backbone._digest)


def matching(backbone: Backbone, identity: Identity | None) -> Backbone | None:
    """The backbone as a saved model knew it, or None if that model was learned with another."""
    if identity_of(backbone) == identity:
        return backbone
    earlier = backbone._with_usual_preprocessing
    return earlier if identity_of(earlier) == identity else None


def tokens_of(source: Source | None, picture: Scaled) -> Tokens | None:
    """None without a backbone, and for an empty batch."""
    if source is None or len(picture.raw) == 0:
        return None
    return as_backbone(source)._tokens(picture)


def _resolved(source: str | os.PathLike[str]) -> str:
    """A folder as an absolute path, which other processes can follow too. A name stays as it is."""
    return os.path.abspath(source) if os.path.isdir(source) else os.fspath(source)


def _token_grid(height: int, width: int, count: int) -> tuple[int, int]:
    """About `count` cells in the picture's proportions, and at least 2 each way."""
    rows = round(math.sqrt(count * height / width))
    rows = min(max(rows, 2), count // 2)
    columns = round(rows * width / height)
    columns = max(min(columns, 2 * count // rows), 2)
    return rows, columns


def _as_rgb(data: Tensor) -> Tensor:
    """Three channels in 0–1, from any number."""
    if data.shape[1] > 3:
        data = leading_components(data, 3)
        low = data.amin((2, 3), keepdim=True)
        high = data.amax((2, 3), keepdim=True)
        data = (data - low) / (high - low).clamp(min=1e-6)
    if data.shape[1] == 1:
        return data.expand(-1, 3, -1, -1)
    return functional.pad(data, (0, 0, 0, 0, 0, 3 - data.shape[1]))
