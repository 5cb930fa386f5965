"""The fitted numbers of cuts with a backbone, from `benchmarks/fit/objects.py`."""

from typing import NamedTuple


class Objects(NamedTuple):
    """How tokens become a prior.

    Attributes:
        earlier: The weight of the layer before the last.
        temperature: Tokens are linked by exp((cos − 1) / this).
        distant: The weight of a link between tokens that are not adjacent.
        say: The weight of the tokens' field in the prior.
        colors: That of the colours' log-ratio.
        learning: The share of the field that follows the cut from round to round.
        prior: The prior's strength, beside that of a cut without a backbone.
        rim: How hard unmarked tokens on the picture's rim are tied to the ground.
        doubt: The field says little within this of 0, where a token holds both sides.
        clearance: The object lies at most this many of the ground's deviations above the ground.
    """

    earlier: float
    temperature: float
    distant: float
    say: float
    colors: float
    learning: float
    prior: float
    rim: float
    doubt: float
    clearance: float


class Saliency(NamedTuple):
    """How the main object is found.

    Attributes:
        spread: The σ of the blob that it is sought in, as a share of the picture's sides.
        ridge: The regression's ridge, as a share of the tokens' top eigenvalue.
        rim: The weight of the tokens along the picture's rim, which are taken for ground.
        level: The threshold, as a multiple of Otsu's.
        novelty: The power of a token's distance from the rim's, in the first guess.
    """

    spread: float
    ridge: float
    rim: float
    level: float
    novelty: float


OBJECTS = Objects(1.1, 0.1, 0.077, 1.5, 0.5, 0.4, 1.0, 0.02, 0.3, 5.0)
SALIENCY = Saliency(0.2, 0.33, 3.0, 1.0, 5.5)
