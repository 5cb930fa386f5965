"""The fitted numbers, from `benchmarks/fit/refine.py`."""

from typing import NamedTuple


class Voting(NamedTuple):
    """How pixels vote.

    Attributes:
        reach: How far, as a share of the picture's side.
        spread: The σ of colour within which a vote counts, in Lab / 100.
        strength: What a unanimous vote adds to a class's logit.
        knee: Log-probabilities below minus this are compressed, so that a sure network can be outvoted.
        abstention: A vote for no class, so that voters of other colours decide little.
        quorum: A class with less than this part of an even share of the voters gains little more for
            being rare. Or a false speck would grow.
        nearness: The same as `strength`, for the pixels next to each.
        doubt: A pixel is polled if its best class leads by less than this share of `strength`.
        blur: The σ by which the result is smoothed, as a share of the reach. Votes leave specks.
    """

    reach: float
    spread: float
    strength: float
    knee: float
    abstention: float
    quorum: float
    nearness: float
    doubt: float
    blur: float


VOTING = Voting(0.06, 0.041, 8.0, 6.0, 0.06, 0.22, 1.0, 0.35, 0.06)
# How many are polled, and over how many cells of coarse logits at the least.
VOTERS, CELLS = 32, 2.0
