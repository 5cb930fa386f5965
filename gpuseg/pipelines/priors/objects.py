"""An object's place by a backbone's tokens: a coarse field from −1 for background to 1."""

import torch
from torch import Tensor
from torch.nn import functional

from gpuseg.backbones.backbone import Tokens
from gpuseg.core.lazy import lazy
from gpuseg.ops import joint_bilateral, resize
from gpuseg.ops.matrices import identity
from gpuseg.ops.threshold import otsu
from gpuseg.pipelines.priors import color, defaults

# Exponents stop here, since subnormal numbers are slow.
_LEAST_EXPONENT = -20


class TokenGraph:
    """The tokens of a batch, each linked to all that are like it. Signals are `(B, N, 1)`."""

    def __init__(self, tokens: Tokens) -> None:
        self._grid = tokens.share.shape[2:]
        self._valid_share = tokens.share.flatten(2).mT
        earlier, last = (layer.flatten(2).mT for layer in tokens.layers[-2:])
        earlier = functional.normalize(earlier - self._mean(earlier), dim=2)
        both = torch.cat([last, defaults.OBJECTS.earlier_layer * earlier], 2)
        self._points = functional.normalize(both, dim=2)

    def from_seeds(self, seeds: Tensor) -> Tensor:
        """The harmonic field of `seeds` `(B, 1, H, W)`, which are ±1 where marked."""
        inside = self._pooled((seeds > 0).to(seeds)) > 0
        outside = self._pooled((seeds < 0).to(seeds)) > 0
        field = self._harmonic(inside.to(seeds) - outside.to(seeds))
        # Few strokes leave the object's other parts faint, and many do not.
        marked_share = (inside | outside).to(seeds).mean(1, keepdim=True)
        clearance = defaults.OBJECTS.clearance * (1 + (marked_share / defaults.FEW_MARKS) ** 2)
        return _signed_field(field, level=1, clearance=clearance)

    def from_box(self, seeds: Tensor) -> Tensor:
        """What is in a box, and unlike all outside it. `seeds` are −1 outside."""
        outside = self._pooled((seeds < 0).to(seeds)) > 0.5
        inside = ~outside
        # The target is a blob, since a flat box would be fitted by the tokens' encoding of position.
        squared_radius = seeds.new_zeros(())
        for index in self._coordinates:
            position = (index[:, None] + 0.5).to(seeds)
            low = position.where(inside, torch.inf).amin(1, keepdim=True).nan_to_num(0, 0)
            high = (position * inside).amax(1, keepdim=True)
            offset = (position - (low + high) / 2) / (high - low + 1)
            squared_radius = squared_radius + offset**2
        blob = torch.exp(-squared_radius / (2 * defaults.BOX_SPREAD**2))
        return self._regressed(blob * inside, outside)

    def salient(self) -> Tensor:
        """What is like the picture's middle, and unlike its border."""
        rows, columns = self._coordinates
        height, width = self._grid
        squared_radius = ((rows + 0.5) / height - 0.5) ** 2 + ((columns + 0.5) / width - 0.5) ** 2
        blob = torch.exp(-squared_radius / (2 * defaults.SALIENCY.spread**2)).to(self._valid_share)

        to_border = (self._points @ self._points.mT).masked_fill_(~self._border.T, -1)
        novelty = 1 - to_border.topk(defaults.BORDER_NEIGHBORS).values.mean(2, keepdim=True)
        guess = blob[:, None] * novelty.clamp(min=0) ** defaults.SALIENCY.novelty
        guess = guess / guess.amax(1, keepdim=True).clamp(min=1e-30)
        field = self._regressed(guess, self._border)

        # The sure tokens then serve as marks, which completes the object.
        seeds = field.sign() * (field.abs() > defaults.SURE_FIELD)
        return self.from_seeds(self._as_picture(seeds))

    def with_subject(self, field: Tensor, seeds: Tensor, subject: Tensor) -> Tensor:
        """The `field` of some `seeds`, drawn to that of the `subject` as far as the seeds agree with it."""
        inside, outside = (self._pooled((sign * seeds > 0).to(seeds)) > 0 for sign in (1, -1))
        is_subject = (subject > 0).to(field)
        agreement = _masked_mean(is_subject, inside) * _masked_mean(1 - is_subject, outside)
        return field.lerp(subject, defaults.SUBJECT_SHARE * agreement**defaults.AGREEMENT_POWER)

    def overlaps(self, fields: Tensor, mask: Tensor) -> Tensor:
        """`(B, fields)`: the IoU of a `mask` `(B, 1, H, W)` with where each of `fields` is above 0."""
        own, others = self._pooled(mask.to(fields)) > 0.5, fields > 0
        return (own & others).sum(1) / (own | others).sum(1).clamp(min=1)

    def adapted(self, field: Tensor, cut: Tensor) -> Tensor:
        """`field`, moved towards the side that similar tokens have in the `cut` `(B, 1, h, w)`."""
        total = self._affinity @ self._pooled(cut.sign())
        mean_side = total / self._affinity.sum(2, keepdim=True)
        return field.lerp(mean_side, defaults.OBJECTS.learning_rate)

    def upsampled(self, field: Tensor, colors: Tensor) -> Tensor:
        """At the size of `colors`, along their edges, and damped near 0. `colors` get no gradient."""
        guide = colors.detach()
        coarse_guide = resize.area_mean(guide, self._grid)
        fine = joint_bilateral.upsample(self._as_picture(field), coarse_guide, guide)
        return fine * fine.square() / (fine.square() + defaults.OBJECTS.doubt**2)

    @lazy
    def _coordinates(self) -> tuple[Tensor, Tensor]:
        """Each token's row and column."""
        _, width = self._grid
        index = torch.arange(self._grid.numel(), device=self._valid_share.device)
        return index // width, index % width

    @lazy
    def _border(self) -> Tensor:
        """Without the bottom, since people and things often reach it."""
        rows, columns = self._coordinates
        _, width = self._grid
        return ((rows == 0) | (columns == 0) | (columns == width - 1))[:, None]

    @lazy
    def _affinity(self) -> Tensor:
        """`(B, N, N)`. That is large, so it is computed in place."""
        cosines = self._points @ self._points.mT
        exponents = cosines.sub_(1).div_(defaults.OBJECTS.temperature)
        weights = self._valid_share + defaults.EMPTY_TOKEN_WEIGHT
        return exponents.clamp_(min=_LEAST_EXPONENT).exp_().mul_(weights.mT).mul_(weights)

    def _mean(self, signal: Tensor) -> Tensor:
        weights = self._valid_share
        return (signal * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)

    def _pooled(self, image: Tensor) -> Tensor:
        """The mean of each token's pixels."""
        return resize.area_mean(image, self._grid).flatten(2).mT

    def _as_picture(self, signal: Tensor) -> Tensor:
        return signal.mT.unflatten(2, self._grid)

    def _harmonic(self, marks: Tensor) -> Tensor:
        """Spread `marks` of ±1 along the links. The unmarked border counts as faint background."""
        rows, columns = self._coordinates
        in_near_row = (rows[:, None] - rows).abs() <= 1
        in_near_column = (columns[:, None] - columns).abs() <= 1
        links = self._affinity * (defaults.OBJECTS.distant_link + (in_near_row & in_near_column))
        degree = links.sum(2, keepdim=True)

        border_leak = defaults.OBJECTS.border_leak * (self._border & (marks == 0))
        leak = degree * (defaults.MARK_LEAK * marks.abs() + border_leak + defaults.LEAST_LEAK)
        targets = marks - (border_leak > 0).to(marks)
        matrix = torch.diag_embed((degree + leak)[..., 0]).sub_(links)
        return torch.cholesky_solve(leak * targets, torch.linalg.cholesky_ex(matrix).L)

    def _regressed(self, target: Tensor, background: Tensor) -> Tensor:
        """Ridge regression of `target` on the tokens, repeated on its own thresholded result."""
        points = self._points - self._mean(self._points)
        weights = self._valid_share * (1 + (defaults.SALIENCY.background_weight - 1) * background)
        weighted = (points * weights).mT
        scatter = weighted @ points
        ridge = defaults.SALIENCY.ridge * _top_eigenvalue(scatter) + 1e-6
        factor = torch.linalg.cholesky_ex(scatter + ridge * identity(scatter.shape[1], scatter)).L
        for _ in range(defaults.REGRESSIONS):
            right = weighted @ (target - self._mean(target))
            prediction = points @ torch.cholesky_solve(right, factor)
            field = _signed_field(prediction, defaults.SALIENCY.level, defaults.UNMARKED_CLEARANCE)
            target = ((field > 0) & ~background).to(field)
        return field


def by_tokens(tokens: Tokens, features: Tensor, seeds: Tensor | None, seed: int) -> Tensor:
    """A unary term towards the marked object, or with no marks the main one."""
    graph = TokenGraph(tokens)
    colors = color.few_channels(features)
    coarse = graph.salient() if seeds is None else graph.from_seeds(seeds)
    field = graph.upsampled(coarse, colors)
    by_colors = color.by_mixtures(colors, field > defaults.OBJECT_LEVEL, field < 0, seed)
    # The colours' weight is for log-likelihood ratios, which their unary term has scaled down.
    color_weight = defaults.LOG_RATIO_SCALE * defaults.OBJECTS.color_weight
    return torch.tanh(defaults.OBJECTS.token_weight * field + color_weight * by_colors)


def _top_eigenvalue(matrix: Tensor) -> Tensor:
    """By power iteration, as `(B, 1, 1)`."""
    vector = matrix.diagonal(dim1=1, dim2=2)[..., None]
    for _ in range(defaults.POWER_STEPS):
        vector = matrix @ functional.normalize(vector, dim=1)
    return vector.norm(dim=1, keepdim=True)


def _signed_field(values: Tensor, level: float, clearance: Tensor | float) -> Tensor:
    """`values` with their threshold moved to 0, and the mean of each side to ±1.

    The threshold is `level` times Otsu's, or `clearance` deviations above the background's mean if
    that is lower: where the background is all alike, whatever stands clear of it is object.
    """
    low = values.amin(1, keepdim=True)
    high = values.amax(1, keepdim=True)
    unit = (values - low) / (high - low).clamp(min=1e-6)

    by_otsu = level * otsu(unit[..., 0])[:, None, None]
    is_background = unit <= by_otsu
    background = _masked_mean(unit, is_background)
    deviation = _masked_mean((unit - background).abs(), is_background)
    threshold = by_otsu.minimum(background + clearance * deviation)
    threshold = threshold.maximum(by_otsu * defaults.LEAST_THRESHOLD_SHARE)

    signed = unit - threshold
    size_above = _masked_mean(signed.abs(), signed > 0)
    size_below = _masked_mean(signed.abs(), signed <= 0)
    size = size_above.where(signed > 0, size_below).clamp(min=1e-3)
    return (signed / size).clamp(-defaults.FIELD_LIMIT, defaults.FIELD_LIMIT)


def _masked_mean(signal: Tensor, mask: Tensor) -> Tensor:
    return (signal * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)
