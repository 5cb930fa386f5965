"""The limit on a file's size, which is checked from its header, before anything is decoded."""

import math
from collections.abc import Sequence

from gpuseg.core.errors import InputError

# Pixels times channels: a colour picture of 330 megapixels, or a volume of 1000³.
MAX_VALUES = 1_000_000_000


def check_size(shape: Sequence[int], max_values: int) -> None:
    """Refuse a picture of this shape if it has more values than that."""
    if (count := math.prod(map(int, shape))) > max_values:
        raise InputError(
            f"its header states the shape {tuple(map(int, shape))}, which is {count:,} values, over the "
            f"limit of {max_values:,}; raise that with max_values=, or --max-values on the command line"
        )
