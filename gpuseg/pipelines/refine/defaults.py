"""The tuned numbers of `refine` and `nn.Refine`. `benchmarks/fit/refine.py` fits `CRF`.

A saved layer holds neither `own_weight` nor the numbers of the blur, so a change to those needs a new format.
"""

from typing import NamedTuple


class CrfParameters(NamedTuple):
    """The terms of the CRF, as `step.py` defines them, and how it is solved."""

    # How far neighbours lie, as a share of the picture's side. Higher moves borders further.
    reach: float
    # The σ of colour within which a message counts, in Lab / 100. Higher crosses weaker edges.
    spread: float
    # The most that messages add to a class's logit. Higher trusts colour over the network.
    strength: float
    # In logits. The unary is compressed beyond this, so lower lets messages overrule a surer network.
    knee: float
    # Added to the sum that normalises the messages. Higher mutes neighbours of other colours.
    damping: float
    # Added to a class's share of the neighbours, as a part of an even share. Lower protects thin
    # things, and lets small false regions grow.
    pseudocount: float
    # How many neighbours a pixel's own belief counts as. Higher protects things that are too thin or
    # small for any neighbour to lie on, and keeps more of the logits' noise.
    own_weight: float
    # The most that adjacent pixels add to a class's logit. Higher gives smoother borders.
    smoothness: float
    # A pixel is updated if its best class leads by less than this share of `strength` plus
    # `smoothness`. Higher corrects more, and is slower.
    margin: float
    # The σ of the final blur, in cells of the logits. Higher removes larger small regions.
    blur: float
    # A pixel is blurred in full once this much of its belief lies outside its best class. Higher keeps
    # fainter thin things, and more noise.
    doubt: float


CRF = CrfParameters(
    reach=0.06,
    spread=0.041,
    strength=8.0,
    knee=6.0,
    damping=0.06,
    pseudocount=0.22,
    own_weight=0.5,
    smoothness=1.0,
    margin=0.35,
    blur=0.25,
    doubt=0.05,
)

# Mean-field updates. More move borders further, and are slower.
STEPS = 3
# How many neighbours send a pixel messages. More are steadier and slower.
NEIGHBOURS = 32
# The least reach, in cells of the logits. Higher corrects larger errors of coarse logits.
LEAST_REACH_IN_CELLS = 2.0
# The least reach, in pixels. Higher moves the borders of tiny pictures further.
LEAST_REACH_IN_PIXELS = 2
# The most reach that is chosen unasked, as a share of the side. Higher lets far regions interfere.
MOST_REACH = 0.25
# The least σ of the final blur, in pixels. Higher cleans fine, noisy logits more, and loses faint lines.
LEAST_BLUR = 1.2
# The most, as a share of the reach. Higher rounds the corners of very coarse logits more. Layers of
# format 1 always blur by this much.
MOST_BLUR = 0.06
# A class is left out unless it comes within this share of the margin of the best in some cell.
# Higher leaves out fewer, and is slower.
CONTENDING_SHARE = 0.25
# Steps of the optional SegSALSA. More shorten the borders further, and are slower.
SEGSALSA_STEPS = 10
# Logits are smoothed from this share of white noise on, and in full from the second; and likewise by
# the size of that noise. Lower erases more of their detail.
NOISE_SHARES = (0.5, 0.8)
NOISE_LEVELS = (1.2, 2.5)
# The σ of that smoothing, in cells; and the factor on its result, since noisy logits are too sure.
NOISE_BLUR = 0.9
NOISY_CONFIDENCE = 0.6
# The noise is judged from about this many values, and not at all with fewer cells a side than this.
NOISE_SAMPLE = 20_000
LEAST_CELLS_FOR_NOISE = 8
# In that smoothing, a class counts as at most this far behind the best.
FURTHEST_BEHIND = 100.0
# The logit of a mask's own class. Higher keeps more of the mask as it is.
MASK_LOGIT = 3.0
# Probabilities of 0 and 1 count as this far from those, so that their logits are finite.
PROBABILITY_MARGIN = 1e-3
# The share by which the aspect of logits may differ from the picture's without a note.
ASPECT_SLACK = 0.1
# Logits whose classes sum to 1 within this are warned of as probabilities. Higher warns more often.
PROBABILITY_TOLERANCE = 0.02
