"""Turn what users pass into one form: a batch `(B, C, *space)`, and its scale."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from gpuseg.core import checks
from gpuseg.core.errors import InputError, warn
from gpuseg.core.lazy import lazy
from gpuseg.core.notes import Note, record
from gpuseg.core.tensors import as_float
from gpuseg.image import defaults, outliers, scale
from gpuseg.image.outliers import Claims
from gpuseg.image.pixel_sample import PixelSample, extremes, sample_pixels
from gpuseg.image.raster import Raster, as_raster, batch_of
from gpuseg.ops import nodata

# What may be guessed: sentinels and hot pixels are "flaws", and "all" adds the scale.
Guess: TypeAlias = Literal["all", "flaws", "nothing"]


@dataclass(frozen=True)
class Layout:
    """Which axes the user's input had, so that results get the same. `lead` is for both B and T."""

    batched: bool
    has_channels: bool = True
    lead: tuple[int, ...] = ()

    @classmethod
    def of(cls, converged: Tensor) -> "Layout":
        """That of a result."""
        return cls(converged.ndim > 0, lead=_both_or_none(converged.shape))

    def samples(self, tensor: Tensor) -> Tensor:
        """With the batch axes that the input had."""
        if self.lead:
            return tensor.unflatten(0, self.lead)
        return tensor if self.batched else tensor[0]

    def picture(self, tensor: Tensor) -> Tensor:
        """Drop the batch and channel axes that the input did not have."""
        return self.samples(tensor if self.has_channels else tensor[:, 0])


@dataclass(frozen=True)
class Scaled:
    """A batch, how to scale each sample to 0–1, and the way back to the user's units."""

    batch: Raster
    layout: Layout
    low: Tensor
    width: Tensor
    black: Tensor
    span: Tensor
    # As in `scale.Scale`.
    reach: Tensor | None = None

    @property
    def raw(self) -> Tensor:
        return self.batch.values

    @property
    def valid(self) -> Tensor | None:
        return valid_of(self.batch)

    @lazy
    def data(self) -> Tensor:
        """The batch in 0–1, but for what lies outside its scale."""
        return self.part(...)

    @lazy
    def bounded(self) -> Tensor:
        """`data` with what lies far outside drawn in, and all of it within 0–1."""
        if self.reach is None:
            return self.data
        soft = scale.softened(self.data)
        low, high, _ = scale.joint(*extremes(soft))
        low, high = low.clamp(max=0), high.clamp(min=1)
        return torch.where(self.reach > 0, (soft - low) / (high - low), self.data)

    def part(self, index: Any) -> Tensor:
        """`data[index]`, without making the rest."""
        return (as_float(self.raw[index].contiguous()) - self.low).div_(self.width)

    def in_units(self, tensor: Tensor) -> Tensor:
        """A batch like `data` in the input's own units if that was float, else in 0–1."""
        return torch.addcmul(self.black, tensor, self.span)

    def spacing(self, given: Sequence[float] | None) -> Sequence[float] | None:
        """The call's own, or else the batch's."""
        return self.batch.spacing if given is None else given


class Examined(NamedTuple):
    """A batch with its channels' extremes, its pixel samples, and what the user should be told of it."""

    batch: Raster
    low: Tensor
    high: Tensor
    samples: list[PixelSample]
    notes: list[Note]


def _both_or_none(batch_sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(batch_sizes) if len(batch_sizes) > 1 else ()


def valid_of(batch: Raster) -> Tensor | None:
    """As `ops.nodata` takes it."""
    return None if batch.valid is None else batch.valid[:, None]


def as_batch(
    name: str, value: object, *, volumes: bool = False, within: Tensor | None = None
) -> tuple[Raster, Layout]:
    """Checked values as `(B, C, *space)`, in the type they came in, and with any missing pixels filled.

    `within` is the `valid` of the picture that this input goes with.
    """
    raster = as_raster(name, value)
    shape, lead = tuple(raster.values.shape), raster.sizes("BT")
    if "Z" in raster.axes and not volumes:
        raise InputError(
            f"{name} is a volume, of shape {shape}, but this method takes flat pictures; "
            "name its depth B, as a batch, to do each slice alone"
        )
    if 0 in raster.sizes("CZYX"):
        raise InputError(f"{name} is empty, with shape {shape}; only a batch axis may be 0")
    batch = batch_of(raster)
    layout = Layout(bool(lead), "C" in raster.axes, _both_or_none(lead))
    values, valid = batch.values, valid_of(batch)
    if within is not None and within.shape[2:] == values.shape[2:]:
        within = within if len(within) == len(values) else within.any(0, keepdim=True)
        valid = nodata.both(valid, within.to(values.device).expand(len(values), *within.shape[1:]))
    if valid is None or len(values) == 0 or (checks.readable(valid) and valid.all()):
        checks.finite(name, raster.values, _NAN_ADVICE)
        return replace(batch, valid=None), layout
    _require_valid_pixels(name, valid)
    if values.is_floating_point():
        checks.finite(name, layout.picture(values.detach().where(valid, 0)), _NAN_ADVICE)
    return replace(batch, values=nodata.filled(values, valid), valid=valid[:, 0]), layout


def _require_valid_pixels(name: str, valid: Tensor) -> None:
    if not checks.readable(valid):
        return
    has_some = valid.flatten(1).any(1)
    if has_some.all():
        return
    which = f" in sample {int((~has_some).nonzero()[0])}" if len(has_some) > 1 else ""
    raise InputError(f"{name} has no valid pixel{which}: all of it is missing or masked out")


_NAN_ADVICE = (
    "if those are missing data, say so: pass numpy.ma.masked_invalid(array) or "
    "gpuseg.Raster(values, valid=…), or on the command line --nodata nan"
)


def examined(batch: Raster, *, mend: bool = True, claims: Claims | None = None) -> Examined:
    """With `mend`, sentinels become missing data, and hot pixels are replaced."""
    ends = extremes(batch.values)
    if not mend:
        return Examined(batch, *ends, [], [])
    found = Examined(batch, *ends, sample_pixels(batch, *ends), [])
    without_sentinels = functools.partial(outliers.without_sentinels, claims=claims)
    found = _mended(found, without_sentinels)
    found = _mended(found, outliers.without_hot_pixels)
    if found.notes:  # Hot pixels may have hidden a sentinel, by being the extreme themselves.
        found = _mended(found, without_sentinels)
    return found


def _mended(
    before: Examined, mend: Callable[[Raster, list[PixelSample]], tuple[Raster, list[Note]]]
) -> Examined:
    batch, notes = mend(before.batch, before.samples)
    if not notes:
        return before
    ends = extremes(batch.values)
    return Examined(batch, *ends, sample_pixels(batch, *ends), before.notes + notes)


def tell(name: str, notes: Iterable[Note]) -> None:
    """Record each guess that changed how the values were read, and give one warning for them all."""
    distinct = list(dict.fromkeys(notes))
    for note in distinct:
        record(note.kind, f"in {name}, {note.message}. {_STATE_THE_RANGE}")
    if distinct:
        warn(f"in {name}, {'; '.join(map(str, distinct))}. {_STATE_THE_RANGE}")


def _note_bit_depth(name: str, samples: list[PixelSample]) -> None:
    """Where white is taken to be other than 1, 255 or 65535."""
    for sample in samples:
        peak = float(sample.high.max())
        if 255 < peak < 2**14:
            white = int(scale.white_level(torch.tensor(peak)))
            message = f"in {name}, white is taken to be {white}, the top of the bits in use"
            record("bit_depth", f"{message}. {_STATE_THE_RANGE}")


_STATE_THE_RANGE = (
    "To have the values taken as they are, state their range: "
    "gpuseg.Raster(values, value_range=(low, high)), or --value-range LOW HIGH"
)


def as_scaled(
    name: str,
    value: object,
    *,
    volumes: bool = False,
    within: Tensor | None = None,
    guess: Guess = "all",
    keep_zero: bool = False,
    black_and_white: bool = False,
    claims: Claims | None = None,
) -> Scaled:
    """Scale each sample so that its range is 0–1.

    Only the values decide, never the type, so every encoding of a picture gives the same `data`.
    With `keep_zero`, 0 stays 0 unless the sample has negative values. With `black_and_white`,
    so does white, as `nominal_white` guesses it: a blank page is then not stretched. No guess makes
    missing data of what the caller `claims`.
    """
    batch, layout = as_batch(name, value, volumes=volumes, within=within)
    batch, low, high, samples, notes = examined(batch, mend=guess != "nothing", claims=claims)
    ends, scale_notes = scale.estimated(batch, samples if guess == "all" else [], low, high)
    tell(name, notes + scale_notes)
    black_and_white &= batch.value_range is None
    if black_and_white:
        _note_bit_depth(name, samples)
    if keep_zero or black_and_white:
        ends = ends._replace(low=ends.low.clamp(max=0))
    too_wide = (ends.high - ends.low).isinf().flatten(1).any(1)
    checks.refuse(name, too_wide, "a sample too wide in range", "scale it down")
    return between(batch, layout, ends, high, black_and_white=black_and_white)


def between(
    batch: Raster,
    layout: Layout,
    ends: scale.Scale,
    peaks: Tensor,
    *,
    black_and_white: bool = False,
) -> Scaled:
    """The `batch`, whose channels' greatest values are `peaks`, with `ends` to be its 0 and 1."""
    low, span = ends.low, ends.high - ends.low
    span = scale.nominal_white(span) if black_and_white else torch.where(span > 0, span, 1)
    if batch.values.is_floating_point() or batch.values.dtype == torch.bool:
        return Scaled(batch, layout, low, span, low, span, ends.reach)
    white = scale.white_level(peaks.amax(1, keepdim=True))
    negative = (low < 0).any(1, keepdim=True)
    black, unit = torch.where(negative, 0, low / white), torch.where(negative, 1, span / white)
    return Scaled(batch, layout, low, span, black, unit, ends.reach)


def alongside(name: str, batch: Tensor, like: Tensor) -> Tensor:
    """A further input `(B or 1, C, *space)` on the device of `like`, once its size is checked."""
    if batch.shape[2:] != like.shape[2:] or len(batch) not in (1, len(like)):
        raise InputError(
            f"{name} has size {tuple(batch.shape[2:])} in a batch of {len(batch)}, but must have "
            f"the picture's size {tuple(like.shape[2:])} in a batch of 1 or {len(like)}"
        )
    return batch.to(like.device).expand(len(like), *batch.shape[1:])


def is_coarser(batch: Tensor, like: Tensor) -> bool:
    """Whether it is a smaller picture of the same shape, as a network's output is, to within a cell."""
    few, many = batch.shape[2:], like.shape[2:]
    if len(few) != len(many) or few == many or len(batch) not in (1, len(like)):
        return False
    if any(cells > pixels for cells, pixels in zip(few, many, strict=True)):
        return False
    if few.numel() >= defaults.COARSE_SHARE * many.numel():
        return False
    return has_aspect(few, many)


def has_aspect(size: Sequence[int], picture_size: Sequence[int], *, slack: float = 0) -> bool:
    """Whether one scale takes the picture to that size, give or take a cell and the share `slack`."""
    pairs = list(zip(size, picture_size, strict=True))
    # The scales that each axis allows, give or take a cell, must overlap.
    least = max((cells - 1) / pixels for cells, pixels in pairs)
    most = min((cells + 1) / pixels for cells, pixels in pairs)
    return least <= (1 + slack) * most


def valid_alongside(name: str, batch: Raster, like: Tensor) -> Tensor | None:
    """The `valid` of such an input."""
    return None if batch.valid is None else alongside(name, batch.valid[:, None], like)


def as_clip(name: str, value: object) -> Scaled:
    """Frames as a batch that shares one scale."""
    batch, layout = as_batch(name, value)
    batch, low, high, _, notes = examined(batch)
    tell(name, notes)
    low, high = low.amin(0, keepdim=True), high.amax(0, keepdim=True)
    return between(batch, layout, scale.estimated(batch, [], low, high)[0], high)


def stacked(batches: Sequence[Raster]) -> Raster:
    """Batches of one size as one."""
    valid = None
    if any(x.valid is not None for x in batches):
        everywhere = torch.ones_like(batches[0].values[:1, 0], dtype=torch.bool)
        valid = torch.cat(
            [everywhere.expand_as(x.values[:, 0]) if x.valid is None else x.valid for x in batches]
        )
    values = batches[0].values if len(batches) == 1 else torch.cat([x.values for x in batches])
    return replace(batches[0], values=values, valid=valid)
