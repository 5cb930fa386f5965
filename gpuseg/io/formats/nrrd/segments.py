"""3D Slicer's segmentations. Segments that overlap are saved in separate layers."""

import re
from typing import NamedTuple

import numpy as np

from gpuseg.core.errors import InputError, warn
from gpuseg.core.tensors import Array
from gpuseg.io.content import Request
from gpuseg.io.formats.nrrd.header import Header

_SEGMENT_KEY = re.compile(r"Segment(\d{1,5})_\w+")


class _Segment(NamedTuple):
    """Its layer, and its value there. Older files give it a layer of its own, and no value."""

    layer: int
    value: int | None


def is_segmentation(header: Header) -> bool:
    return any(key.startswith("Segmentation_") or _SEGMENT_KEY.match(key) for key in header.custom)


def _segments(header: Header, layers: int) -> list[_Segment]:
    matches = filter(None, map(_SEGMENT_KEY.match, header.custom))
    numbers = sorted({int(match[1]) for match in matches})
    if not numbers:
        raise InputError("it is a segmentation in layers, but describes no segment")
    segments = []
    for number in numbers:
        layer = _whole_number(header, f"Segment{number}_Layer")
        if layer is None:
            layer = number
        if not 0 <= layer < layers:
            raise InputError(
                f"its segment {number} is in layer {layer}, but it has {layers} layers"
            )
        segments.append(_Segment(layer, _whole_number(header, f"Segment{number}_LabelValue")))
    return segments


def _whole_number(header: Header, key: str) -> int | None:
    stated = header.custom.get(key)
    if stated is None:
        return None
    if not re.fullmatch(r"\s*-?\d{1,9}", stated):
        raise InputError(f"its {key} is {stated[:20]!r}, and needs a whole number")
    return int(stated)


def merged(layers: Array, header: Header, request: Request) -> Array:
    """One label map from `(layers, …)`. A later segment covers an earlier one, as in Slicer's export."""
    segments = _segments(header, len(layers))
    labels = [segment.value or 0 for segment in segments]
    if min(labels) < 1 or len(set(labels)) < len(labels):
        labels = list(range(1, len(segments) + 1))
        request.note_once("its layers reuse values, so its segments were numbered in order from 1")
    result = np.array([0, *labels], np.min_scalar_type(max(labels)))[_topmost(layers, segments)]
    if overlap := np.count_nonzero(np.count_nonzero(layers, axis=0) > 1):
        message = f"its segments overlap in {overlap:,} voxels, where the later one was kept"
        request.note_once(f"{message}; --pages channels keeps each layer")
        if request.view == "numbers":  # Labels come without their notes.
            warn(f"{header.path}: {message}")
    return result


def _topmost(layers: Array, segments: list[_Segment]) -> Array:
    """The number, from 1, of the last segment that holds each voxel, or 0."""
    numbers = {segment: number for number, segment in enumerate(segments, 1)}
    topmost = np.zeros(layers.shape[1:], np.min_scalar_type(len(segments)))
    for layer in {segment.layer for segment in segments}:
        inside = layers[layer] != 0
        values, inverse = np.unique(layers[layer][inside], return_inverse=True)
        whole_layer = numbers.get(_Segment(layer, None), 0)
        found = [numbers.get(_Segment(layer, value), whole_layer) for value in values.tolist()]
        topmost[inside] = np.maximum(topmost[inside], np.array(found, topmost.dtype)[inverse])
    return topmost
