"""The fitted numbers of `classify`, from `benchmarks/fit/classify.py`."""

from typing import NamedTuple


class Learning(NamedTuple):
    """How the marks are learned from.

    Attributes:
        shape: The weight of ridges and blobs, where they are used.
        context: The weight of the wide surroundings, where they are used.
        width: The Gaussians' `Lorsal.width`, for grey and colour, and up to three classes.
        margin: Richer features must lower the held-out error by this share.
        thin_weight: The smoothing where held-out marks lose by being smoothed.
        compact_weight: The smoothing where nearness has its full say, from 300 pixels a side.
        scattered: Where look and nearness agree less than this, by Cohen's κ, nearness has no say.
        compact: From this on it has its full say.
    """

    shape: float
    context: float
    width: float
    margin: float
    thin_weight: float
    compact_weight: float
    scattered: float
    compact: float

    def width_for(self, classes: int) -> float:
        """More classes share the same spread of features, so each is narrower."""
        return self.width * (3 / max(classes, 3)) ** 0.5


# How many of a backbone's components are used, and their weight beside the other features.
COMPONENTS, TOKENS_SAY = 24, 0.3
# With those, nearness has this share of its usual say.
KNOWING_LOCALITY = 0.4
LEARNING = Learning(2.4, 1.0, 1.9, 0.08, 2.0, 21.0, 0.1, 0.25)
