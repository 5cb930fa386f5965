"""The fitted numbers. Levels are shares of white; `benchmarks/fit/background.py` gave `EVIDENCE`."""

from typing import NamedTuple


class Evidence(NamedTuple):
    """What counts as a sign of an object.

    Attributes:
        brightness: The difference in brightness that is enough alone.
        color: The same, for what is left of a difference without its brightness.
        texture: The same, for the slope of the difference.
        per_noise: How many deviations of a pixel's own noise are added to those.
        per_slope: The share of the background's own slope that is added, for a shaking camera.
        darkest_shadow: The greatest share of the light that a soft shadow takes.
        shadow_slope: Where the loss of light has this slope, it is half a shadow.
        shadow_margin: A shadow's darkness stays this share short of the threshold.
        surest: A pixel argues for the mask at most this many times as hard as one against it.
        edge: Where the difference has this slope, the mask's border costs half as much.
        stiffness: The border's cost elsewhere, as a multiple of `smoothness`.
    """

    brightness: float
    color: float
    texture: float
    per_noise: float
    per_slope: float
    darkest_shadow: float
    shadow_slope: float
    shadow_margin: float
    surest: float
    edge: float
    stiffness: float


EVIDENCE = Evidence(0.069, 0.021, 0.084, 3.0, 1.1, 0.54, 0.04, 0.3, 1.5, 0.018, 1.7)

# Two colours count as one within this distance, and a place as still below this change a frame.
ALIKE, STILL = 0.03, 0.005
# Light is measured, votes are taken and ghosts are sought at up to this many pixels.
COARSE_PIXELS = 14_000
