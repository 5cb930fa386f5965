"""The fitted numbers, from `benchmarks/fit/refine.py`."""

from typing import NamedTuple


class Voting(NamedTuple):
    """How pixels vote.

    Attributes:
        reach: How far, as a share of the picture's side.
        spread: The σ of colour within which a vote counts, in Lab / 100.
        strength: What a unanimous vote adds to a class's logit.
        knee: Log-probabilities below minus this are compressed, so that a sure network can be outvoted.
        abstention: The share of the voters' weight that counts for no class, so that a few decide little.
        nearness: The same as `strength`, for the pixels next to each.
        doubt: A pixel is polled if its best class leads by less than this share of `strength`.
    """

    reach: float
    spread: float
    strength: float
    knee: float
    abstention: float
    nearness: float
    doubt: float


VOTING = Voting(0.04, 0.018, 9.0, 2.0, 0.02, 1.0, 0.35)
# How many are polled, and over how many cells of coarse logits at the least.
VOTERS, CELLS = 48, 1.6
