"""The tuned numbers for a fixed camera. `benchmarks/fit/background.py` fits `Evidence`.

A level is a share of the range that `levels.py` finds, which for an ordinary 8-bit clip is near white.
A radius is in pixels at the size at which it is used.
"""

from typing import NamedTuple

# Light, stillness and ghosts are judged at up to this many pixels. More see smaller things, slower.
COARSE_PIXELS = 14_000
# A level within which two colours count as one. Higher allows for more flicker, and fainter objects.
ALIKE = 0.03

# The range

# Multiples of the usual change of a still pixel: the least range. Lower finds fainter things, and flicker.
RANGE_PER_NOISE = 100
# That change is taken at this quantile of the pairs of frames. Higher is raised by crowds and light.
CALM_PAIRS = 0.25
# Multiples of the strongest contrast that moves: the range, if that is more. Lower finds more shadows.
RANGE_PER_CONTRAST = 3.0
# A level: a value this near the highest counts as clipped. Higher allows for more noise in highlights.
CLIPPED_MARGIN = 0.02
# The background is clipped where over this share of its values were. Lower misses more bright things.
CLIPPED_SHARE = 0.2

# Shake

# Pixels: the largest shake along each axis. Higher follows more, and takes longer.
SHAKE_REACH = 4
# Cells along each side of the view, with one landmark each. More are steadier, and slower.
LANDMARK_CELLS = 16
# Points along each side of a cell among which its landmark is chosen. More find thinner edges.
LANDMARK_CANDIDATES = 5
# An offset must fit this share of the landmarks better. Lower takes large objects for the camera.
LEAST_SHAKE_LANDMARKS = 0.15
# And this many times as many as it fits worse, with the same trade.
SHAKE_MAJORITY = 3
# Multiples of the median error below which a landmark does not count. Lower lets noise count.
SHAKE_NOISE = 3
# Pixels of misalignment that are allowed for while it shakes. Higher loses objects on texture.
SHAKE_LEFT = 0.8
# Frames for which a shake is remembered. More are ready for the next jolt, and less sensitive.
SHAKE_FRAMES = 50

# A frame with under this share of the scene's contrast may be blank. Higher takes dim ones.
BLANK_CONTRAST = 0.1

# Masked RPCA, where its options are not given

# A level: the `steadiness`. Lower follows more changes of the scene, and takes in slow objects.
STEADINESS = 0.03
# The least range, as a share of the one that the noise gives. Lower finds fainter things, and noise.
LEAST_RPCA_RANGE = 0.25
# A level: the threshold without noise. Lower finds fainter things, and shadows.
LEAST_THRESHOLD = 0.085
# This many times the noise is added to it. Higher keeps noisy clips cleaner, and loses faint things.
THRESHOLD_PER_NOISE = 3.0
# The noise is this quantile of the residuals. Higher fails sooner when most of a clip is covered.
NOISE_QUANTILE = 0.125
# Pixels between the samples of a noise estimate. Higher is faster, and rougher.
NOISE_STRIDE = 3

# Light

# A level added before pictures are divided, so that black has a ratio. Higher trusts dark pixels less.
GLARE = 0.03
# Pixels: the side of the blocks whose light is compared. Higher is steadier, but fewer are uncovered.
LIGHT_BLOCK = 4
# A level: a block with less deviation is flat. Higher takes more of the weak texture for flat.
FLAT_DEVIATION = 0.008
# The power of a block's correlation with the scene that is its weight. Higher ignores more objects.
CORRELATION_POWER = 6
# The weight of a block that is flat in both, where a match has 1. Higher lets plain objects mislead.
FLAT_WEIGHT = 0.1
# The weight of the expected light, as a share of the blocks. Higher follows a change less readily.
EXPECTED_WEIGHT = 0.01

# The initial background

# Key frames from a clip. More see more of the background, and take longer.
KEY_FRAMES = 32
# Frames between a key frame and its partner. Cameras often repeat a frame; higher sees slower motion.
LAG = 2
# A level: a place is still below this change between those two. Higher takes slow objects for still.
STILL = 0.005
# The radius over which that change is averaged. Higher lets an object's edges mark its plain inside.
STILL_RADIUS = 4
# The share by which noise alone varies that change. Higher allows for more noise, and slow motion.
NOISE_SPREAD = 0.15
# The power of a pixel's share of valid data that scales its stillness. Higher avoids missing data more.
VALID_POWER = 4
# A key frame with under this share of the usual contrast is not used. Higher drops more of a fade.
FADED_CONTRAST = 0.25
# Rounds of matching the light and finding the commonest colour. More suit larger changes of light.
MODE_ROUNDS = 2
# Pixels: the side of the patches that are compared between frames. Higher is steadier, and coarser.
PATCH = 3
# Multiples of the squared tolerance at which patches stop supporting each other. Higher merges more.
SUPPORT_REACH = 4
# A frame's support for itself, where an equal frame gives 1. Higher lets a lone still frame win.
SELF_SUPPORT = 0.2
# A runner-up needs this share of the commonest colour's support. Lower replaces longer stays.
RUNNER_UP_SUPPORT = 0.1
# It also needs this share of that colour's stillness. Lower lets moving things replace it.
RUNNER_UP_STILLNESS = 0.6
# Multiples of the squared tolerance by which it differs. Lower examines fainter objects.
RUNNER_UP_DIFFERENCE = 3
# Rounds of the robust mean about the chosen colour. More settle further, and take longer.
REWEIGHTINGS = 2
# The power by which a frame's weight in that mean falls with its distance. Higher averages fewer.
OUTLIER_POWER = 4
# Multiples of a pixel's variance beyond which a value is a small object. Lower understates flicker.
RARE_VALUE = 4
# It must also be beyond this many times the usual variance. Lower understates noise.
FAR_VALUE = 16

# Ghosts

# The background's outline is this many times as strong as the frame's. Lower absorbs real objects.
GHOST_OUTLINE = 1.4
# This share of a ghost's rim borders on agreed background. Lower judges on less evidence.
GHOST_OPEN_RIM = 0.4
# And at least this many pixels do, with the same trade.
GHOST_LEAST_RIM = 6

# The mask of one frame


class Evidence(NamedTuple):
    """What counts as a sign of an object."""

    # A level: the difference in brightness that is enough alone. Lower finds more, and shadows.
    brightness: float = 0.069
    # The same for what is left of a difference without its brightness. Lower finds more, and noise.
    color: float = 0.021
    # The same for the slope of the difference.
    texture: float = 0.084
    # Deviations of a pixel's own noise that are added to those. Higher ignores more flicker.
    per_noise: float = 3.0
    # The share of the background's own slope that is added. Higher allows for more camera shake.
    per_slope: float = 1.1
    # The greatest share of the light that a soft shadow takes. Higher loses plain dark objects.
    darkest_shadow: float = 0.54
    # A loss of light with this slope is half a shadow. Higher removes sharper shadows, and objects.
    shadow_slope: float = 0.04
    # A shadow stays this share short of the threshold. Higher removes shadows more surely.
    shadow_margin: float = 0.3
    # The most that a pixel saves in the mask, where background costs 1. Higher keeps smaller things.
    surest: float = 1.5
    # Where the difference has this slope, a border costs half as much. Lower follows fainter edges.
    edge: float = 0.018
    # The border's cost elsewhere, as a multiple of `smoothness`. Higher closes holes, and loses limbs.
    stiffness: float = 1.7


EVIDENCE = Evidence()

# The share of the noise's variance that is left in a softened colour. Higher asks more of colour.
COLOR_NOISE = 0.3
# The same for a slope.
SLOPE_NOISE = 0.25
# The error of the light at a pixel, per level from the median brightness. Higher ignores more at lamps.
LIGHT_ERROR = 0.02
# How fast a darkening becomes a shadow below `darkest_shadow`. The fused kernel repeats it.
SHADOW_STEEPNESS = 5
# A border's cost on the sharpest edge, as a share of that elsewhere. Lower keeps thinner parts.
CHEAPEST_BORDER = 0.2
# Primal-dual steps at half size. More close larger holes, and take longer.
COARSE_STEPS = 16
# The steps at full size after those. More refine the border, and take longer.
FINE_STEPS = 4
# Pixels: a frame with a shorter side is not halved. Lower loses small objects in small frames.
LEAST_HALVED_SIDE = 16
# Only the box round what is above this at half size is refined. Higher is faster, and misses more.
REFINED_LEVEL = 0.05
# Pixels at half size that are added round that box. More let the mask grow further.
REFINED_MARGIN = 2
# Pixels: the width of the halo that softening leaves. Higher trims deeper.
HALO = 2
# A halo differs by under this share of its object's difference. Higher trims real rims too.
HALO_FAINTNESS = 0.2
# And by under this many times `ALIKE`, with the same trade.
HALO_DISTANCE = 2.0

# Things with an outline

# A level: the least difference of a faint thing. Lower finds fainter things, and a codec's blocks.
FAINTEST = 0.015
# Deviations of a pixel's own noise that are added to it. Softening leaves about 0.6 of one.
FAINT_PER_NOISE = 1.8
# Pixels: how far an edge of the background raises it. Higher ignores more glints, and things near edges.
FAINT_REACH = 2
# Its square is also this many times the frame's median one. Higher ignores more noise.
FAINT_OVER_MEDIAN = 12
# Per unit of `smoothness`: a thing's squared differences over their thresholds. Lower finds small objects.
LEAST_EVIDENCE = 50
# Pixels of the frame: the least area of a thing. Lower finds smaller ones, and impulse noise.
LEAST_AREA = 3
# A thing is left to the mask's step if that found this share of it. Higher adds more limbs, and rims.
FOUND_SHARE = 0.9
# Pixels: how far beyond an outline the difference is measured. Higher allows for more blur.
OUTLINE_REACH = 4
# There it is under this share of the thing's own. Higher finds more blurred things, and soft shadows.
MOST_SPILL = 0.24
# The same for the strongest things that move. Higher finds more blurred ones, and lamps.
MOST_BLUR = 0.38
# Those have this share of the strongest contrast. Lower takes more soft shadows for them.
CASTER_CONTRAST = 0.6
# It is a ghost if the background stands out there this many times as much. Lower loses things on edges.
SMALL_GHOST_OUTLINE = 3
# The user is told of a shadow or ghost that covers this share of the view. Lower tells of more.
NOTED_SHARE = 0.005

# Hard shadows

# Key frames that are searched for them at the start. More find rarer shadows, and take longer.
SHADOW_KEY_FRAMES = 8
# The least share of the light that one leaves. Lower finds deeper shadows, and loses black things.
DEEPEST_SHADOW = 0.15
# Pixels that keep over this share are not surveyed. Higher lets noise and soft shadows outvote the rest.
FAINTEST_HARD_SHADOW = 0.8
# The commonest depth must leave under this share. Higher takes soft shadows for hard ones.
HARD_SHADOW = 0.68
# Depths that are told apart. More need more evidence.
SHADOW_BINS = 20
# A level: a slope in shadow that counts as texture. Lower lets a codec hide it, and higher finds less.
SHADOW_TEXTURE = 0.015
# The mean correlation with the background's slopes at that depth. Lower takes dark objects for shadow.
SHADOW_AGREEMENT = 0.35
# And the least sum of those correlations, with the same trade.
LEAST_SHADOW_PIXELS = 100
# Frames for which that evidence lasts. Fewer follow the sun sooner, and forget in a lull.
SHADOW_FRAMES = 1500
# The share by which a shadow's colour varies. Higher removes more of it, and of dark objects.
SHADOW_TOLERANCE = 0.12
# Multiples of the noise's variance that are added to its square, with the same trade.
SHADOW_NOISE = 1.0
# Pixels: the width of a shadow's rim. Higher removes wider rims, and trims objects.
PENUMBRA = 4
# This share of a shadow's rim borders on lit background. Lower removes dark parts of objects.
SHADOW_OPEN_RIM = 0.3

# Keeping the background up to date

# Frames that the background takes to follow a change. Fewer follow faster, and absorb faint objects.
DRIFT_FRAMES = 250
# Frames for which a strong contrast keeps the thresholds raised. Fewer find faint things, and flicker.
LEVEL_FRAMES = 1500
# Frames that its noise takes. Fewer follow faster, and are less steady.
NOISE_DRIFT_FRAMES = 100
# Multiples of the noise's variance at which a new error is clipped. Higher lets objects raise it.
NOISE_CLIP = 9
# Frames for which a ghost must be still. Fewer clear it sooner, and risk objects that pause.
SETTLING_FRAMES = 8
# Frames for which background must have shown to be beyond doubt. More solve a live source again longer.
CONFIRMING_FRAMES = 24
# The background is in doubt while over this share of it is. Lower solves again more often.
DOUBTFUL_SHARE = 0.01
# A coarse pixel is covered if over this share of it is masked. Lower learns less near objects.
COVERED_SHARE = 0.3
# If over this share is covered and calm, the view has changed. Lower absorbs large resting objects.
LOST_SHARE = 0.75
# Uncovered background changes by under this share of `ALIKE`². Higher takes resting people for it.
CALM_SHARE = 0.15
# The radius over which that change is averaged. Higher is steadier, and less local.
CALM_RADIUS = 2
# The radius of settled background that is absorbed with a piece. Higher leaves less of its rim.
ABSORBED_MARGIN = 2
# With this share masked, the low-rank part's modes are not used. Higher takes objects for modes.
CROWDED_SHARE = 0.3
# The most modes of variation. More explain more changes of light, and of objects.
MOST_MODES = 3
# Reweighted fits of the modes to a frame. More ignore objects better, and take longer.
MODE_FITS = 3
# Multiples of `ALIKE` at which a pixel's weight in those is a quarter. Higher lets objects pull them.
MODE_OUTLIER_SCALE = 2
# The ridge of those fits, where a mode's energy is 1. Higher follows a covered mode less.
MODE_RIDGE = 0.01
