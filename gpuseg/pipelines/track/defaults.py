"""The tuned numbers of `video.track`. Lengths are in pixels of a window, unless they say otherwise."""

from typing import NamedTuple


class Weights(NamedTuple):
    """The factor on each cue, in an object's log-odds. Higher trusts that cue more."""

    last_mask: float
    local_colors: float
    first_colors: float
    # For each pixel of distance from the last mask, beyond `FREE_DISTANCE`.
    distance: float
    motion: float
    tokens: float


PLAIN = Weights(last_mask=2, local_colors=1, first_colors=0.5, distance=0.12, motion=4, tokens=0)
WITH_TOKENS = Weights(
    last_mask=1, local_colors=0.5, first_colors=0.3, distance=0.03, motion=0, tokens=5
)

# Sizes.

# Frames are followed at up to this many pixels, and each window is solved at this many. More keep
# thinner parts, and are slower.
FRAME_PIXELS = 420_000
WINDOW_PIXELS = 40_000
# A window reaches past its object by this share of the root of its area, and by these pixels of the
# frame. Higher recovers from larger errors of the flow, and sees the object more coarsely.
MARGIN_SHARE = 0.25
MARGIN = 12
# The least share of its last size that a window keeps. Higher finds a half-hidden object again.
SHRINKAGE = 0.93

# Flow.

# The error of the flow there and back, in pixels of the frame, and the change of colour, in Lab / 100,
# at which a pixel's past counts half. Higher trusts the flow more.
FLOW_ERROR = 2.0
COLOR_ERROR = 0.1
# The camera is fitted to one row and column in this many, in this many rounds.
CAMERA_STRIDE = 12
CAMERA_ROUNDS = 3
# The least motion against the camera's that is evidence, in pixels of the frame.
LEAST_MOTION = 0.5
# A frame starts a new scene if the mean trust in its flow is under this. Higher takes fast motion for a cut.
CUT_TRUST = 0.06
# An object has vanished if the mean trust on its mask is under this. Higher drops fast ones too.
VANISHED_TRUST = 0.18

# Colour.

# How many colours a window's histograms have, and the σ by which they are smoothed, in Lab / 100.
CODEWORDS = 64
COLOR_SPREAD = 0.035
# The side of a local histogram's cell, and the σ by which they are smoothed, in cells.
CELL = 14
CELL_BLUR = 1.0
# Added to each density, as a share of an even one. Higher makes rare colours count less.
DENSITY_FLOOR = 0.05
# Log-ratios of densities are clipped to this.
MOST_LOG_RATIO = 3.0
# How many pixels stand for an object's first colours, and for its first surroundings.
COLOR_SAMPLE = 400

# Within this of the last mask, distance costs nothing; from the second on, no more.
FREE_DISTANCE = 4.0
FAR_DISTANCE = 50.0

# Tokens.

# How many tokens a window is seen as, and the share of a transformer's blocks that it passes.
TOKENS = 600
DEPTH = 0.75
# The penalty of the ridge regression, the weight of a marked frame, and the decay of the others.
RIDGE = 1.0
MARKED_WEIGHT = 2.0
DECAY = 0.8
# No pixel with a token score under this is on the object.
VETO = -0.7

# Presence.

# A mask is dropped if it has fewer pixels of the frame than this.
LEAST_AREA = 12
# Without tokens, it is also dropped if less than this share of it has the object's colours.
LEAST_SUPPORT = 0.25
# A pixel has those colours if their density there is this share of the density at the marked frame.
KNOWN_COLOR = 0.02
# With tokens: the likeness to the marked object under which a mask is dropped, and that from which
# a lost object is taken up again. They are mean cosines to its most similar tokens.
KEPT_LIKENESS = 0.25
FOUND_LIKENESS = 0.5
# A lost object is looked for where its token score is above this. Lower finds smaller ones.
SOUGHT_SCORE = -0.2
# How many tokens of the marked object are kept for that.
EXEMPLARS = 128
# A frame is worth a look if an object's confidence is under this.
DOUBTFUL = 0.5

# The solve: the reach and the strength of `refine`.
REACH = 10.0
STRENGTH = 6.0

# Marks.

# A map of 1 and 2 is taken for strokes if this share of each is within a half-width of its edge.
# That is a share of the frame's side, with a least number of pixels.
THIN_SHARE = 0.9
STROKE_HALF_WIDTH = 0.015
LEAST_STROKE_HALF_WIDTH = 3
# The strokes off the object must also span this many half-widths, which a small object does not.
STROKE_LENGTH = 6
# Strokes on a tracked object leave its mask alone beyond this many roots of its area from them, and
# beyond this many of their own lengths.
STROKE_REACH = 0.5
REACH_BY_LENGTH = 1.5
