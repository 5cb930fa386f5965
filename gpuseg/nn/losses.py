"""Losses that let a network learn from scribbles as if every pixel had a label."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from gpuseg.core import checks
from gpuseg.core.errors import InputError
from gpuseg.core.tensors import as_float
from gpuseg.methods.regularized_loss import defaults, energies
from gpuseg.nn.layer import beside, check_batch, check_image
from gpuseg.ops import resize
from gpuseg.pipelines.refine.step import two_class_logits
from gpuseg.runtime.precision import call_in_full_precision


class _Inputs(NamedTuple):
    """All at the picture's size. `valid` is 0 on padding, and so are `beliefs` and `colors`."""

    beliefs: Tensor
    colors: Tensor
    valid: Tensor


def _read(logits: Tensor, image: Tensor, valid: Tensor | None) -> _Inputs:
    check_batch("logits", logits, volumes=True)
    check_image(image, logits)
    logits = as_float(logits)
    picture = image.detach().to(logits.dtype)
    if logits.shape[1] == 1:
        logits = two_class_logits(logits)
    if logits.shape[2:] != picture.shape[2:]:
        logits = resize.linear(logits, picture.shape[2:])
    beliefs = logits.softmax(1)
    if valid is None:
        present = torch.ones_like(picture[:, :1])
    else:
        present = (beside("valid", valid, picture, 1) != 0).to(picture)
        beliefs = beliefs * present
    return _Inputs(beliefs, energies.standardized(picture, present), present)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """0 if nothing has any weight."""
    return (values * weights).sum() / weights.sum().clamp(min=1)


def _has_pixels(inputs: _Inputs) -> Tensor:
    return inputs.valid.flatten(1).amax(1)


class PottsLoss(nn.Module):
    """How often near pixels of like colour get different classes, from 0 to 1. It smooths borders.

    Args:
        radius: How far a pixel's 32 neighbours lie, in pixels. Lower keeps thinner things.
        spread: The difference in colour within which pixels count as alike, in deviations of the
            picture. Higher smooths across stronger edges.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.0] * 8 + [1.0] * 8).repeat(1, 1, 16, 1)
        >>> on_the_edge = 20 * (picture - 0.5)
        >>> loss = gpuseg.nn.PottsLoss()
        >>> bool(loss(on_the_edge, picture) < loss(on_the_edge.mT, picture))
        True
    """

    def __init__(
        self, *, radius: float = defaults.POTTS_RADIUS, spread: float = defaults.POTTS_SPREAD
    ) -> None:
        super().__init__()
        self.radius = checks.number("radius", radius, least=1)
        self.spread = checks.number("spread", spread)

    def extra_repr(self) -> str:
        return f"radius={self.radius}, spread={self.spread}"

    def forward(self, logits: Tensor, image: Tensor, *, valid: Tensor | None = None) -> Tensor:
        """The arguments are those of `ScribbleLoss`."""
        return call_in_full_precision(self._alone, logits, image, valid)

    def _alone(self, logits: Tensor, image: Tensor, valid: Tensor | None) -> Tensor:
        return self._of(_read(logits, image, valid))

    def _of(self, inputs: _Inputs) -> Tensor:
        return _mean(energies.potts(*inputs, self.radius, self.spread), _has_pixels(inputs))


class NormalizedCutLoss(nn.Module):
    """The normalised cut of the soft classes, from 0 to 1. It makes each class a cluster of colours.

    Args:
        reach: Within what distance pixels are joined, as a share of the picture's side.
        spread: As for `PottsLoss`.

    Examples:
        >>> import gpuseg, torch
        >>> picture = torch.tensor([0.0] * 8 + [1.0] * 8).repeat(1, 1, 16, 1)
        >>> round(float(gpuseg.nn.NormalizedCutLoss()(0 * picture, picture)), 2)
        0.5
    """

    def __init__(
        self, *, reach: float = defaults.CUT_REACH, spread: float = defaults.CUT_SPREAD
    ) -> None:
        super().__init__()
        self.reach = checks.number("reach", reach)
        self.spread = checks.number("spread", spread)

    def extra_repr(self) -> str:
        return f"reach={self.reach}, spread={self.spread}"

    def forward(self, logits: Tensor, image: Tensor, *, valid: Tensor | None = None) -> Tensor:
        """The mean over all the classes. The arguments are those of `ScribbleLoss`."""
        return call_in_full_precision(self._alone, logits, image, valid)

    def _alone(self, logits: Tensor, image: Tensor, valid: Tensor | None) -> Tensor:
        inputs = _read(logits, image, valid)
        return self._of(inputs, _has_pixels(inputs)[:, None].expand(inputs.beliefs.shape[:2]))

    def _of(self, inputs: _Inputs, is_counted: Tensor) -> Tensor:
        """The mean over the classes of each sample that `is_counted` `(B, K)`."""
        return _mean(energies.normalized_cuts(*inputs, self.reach, self.spread), is_counted)


class ScribbleLoss(nn.Module):
    """Add it to your cross-entropy on the scribbles, and the network learns the unmarked pixels too.

    It is a `NormalizedCutLoss` over the classes that each picture has marks of, plus a `PottsLoss`.
    It is 0 until the network fits the scribbles, and then fades in, so it needs no schedule.

    Args:
        cut_weight: The factor on the normalised cut, which is the attribute `cut`.
        potts_weight: The factor on the Potts term, which is the attribute `potts`.

    Examples:
        >>> import gpuseg, torch
        >>> logits, image = torch.randn(2, 3, 8, 8), torch.rand(2, 3, 32, 32)
        >>> scribbles = torch.zeros(2, 32, 32, dtype=torch.int64)
        >>> scribbles[:, 4], scribbles[:, 20] = 1, 3
        >>> gpuseg.nn.ScribbleLoss()(logits, image, scribbles).shape
        torch.Size([])
    """

    def __init__(
        self,
        *,
        cut_weight: float = defaults.CUT_WEIGHT,
        potts_weight: float = defaults.POTTS_WEIGHT,
    ) -> None:
        super().__init__()
        self.cut_weight = checks.number("cut_weight", cut_weight, least=0)
        self.potts_weight = checks.number("potts_weight", potts_weight, least=0)
        self.cut = NormalizedCutLoss()
        self.potts = PottsLoss()

    def extra_repr(self) -> str:
        return f"cut_weight={self.cut_weight}, potts_weight={self.potts_weight}"

    def forward(
        self, logits: Tensor, image: Tensor, scribbles: Tensor, *, valid: Tensor | None = None
    ) -> Tensor:
        """One number, in float32 or float64.

        Args:
            logits: `(B, K, h, w)` or `(B, K, d, h, w)`, at any size. They are enlarged to the
                picture's. One channel is the log-odds of class 1 against class 0.
            image: `(B, C, H, W)` or `(B, C, D, H, W)`, in any units. It gets no gradient.
            scribbles: `(B, H, W)` or `(B, D, H, W)`: 0 where unmarked, and else the class plus 1.
                Any value that is no class, such as 255, marks nothing.
            valid: Of that shape, and false on padding, which then has no effect.
        """
        return call_in_full_precision(self._loss, logits, image, scribbles, valid)

    def _loss(
        self, logits: Tensor, image: Tensor, scribbles: Tensor, valid: Tensor | None
    ) -> Tensor:
        inputs = _read(logits, image, valid)
        beliefs = inputs.beliefs
        if isinstance(scribbles, Tensor) and scribbles.dtype == torch.bool:
            raise InputError("scribbles must be 0 where unmarked, and else the class plus 1")
        marks = beside("scribbles", scribbles, inputs.valid, 1) * inputs.valid
        counts, hits = _marks_and_hits(beliefs.detach(), marks.long())
        cut = self.cut._of(inputs, (counts > 0).to(beliefs))
        energy = self.cut_weight * cut + self.potts_weight * self.potts._of(inputs)
        return _fade_in(counts.sum(0), hits.sum(0)) * energy


def _marks_and_hits(beliefs: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """`(B, K)`: how many marks each class has, and the sum of its beliefs on them."""
    classes = torch.arange(1, beliefs.shape[1] + 1, device=marks.device)
    is_marked = (marks.flatten(2) == classes[:, None]).to(beliefs)
    return is_marked.sum(2), (is_marked * beliefs.flatten(2)).sum(2)


def _fade_in(counts: Tensor, hits: Tensor) -> Tensor:
    """From 0 to 1, as the class that is learned least is learned. Without marks it is 1."""
    least = torch.where(counts > 0, hits / counts.clamp(min=1), 1).amin(0)
    start, end = defaults.FADE_IN
    return ((least - start) / (end - start)).clamp(0, 1)
