"""The tuned numbers of `video.segment`. Intensities refer to frames scaled to 0–1."""

# A frame is reduced if it has more than this many times `working_pixels`. Lower is faster on
# middling frames, and loses their thin regions.
REDUCTION_THRESHOLD = 4

# Smoothing.

# The penalty of a frame's first step, as a multiple of λ. Lower forgets the last frame sooner.
FIRST_PENALTY = 0.5
# The penalty of its last step, as a multiple of λ. Higher settles further, with less smoothing.
LAST_PENALTY = 3.0
# How many times a scene's first batch takes its steps, having no warm start. More make it as
# smooth as the later ones, and delay it.
COLD_START_ROUNDS = 3

# The running mean of the `temporal` option. It holds where the change since the last frame is below
# STILL_PER_NOISE · noise level + STILL_FLOOR.

# In noise levels, and in intensity. Higher removes more noise, and leaves trails behind faint objects.
STILL_PER_NOISE = 2
STILL_FLOOR = 0.01
# The σ of the blur on the squared change, in pixels. Higher is less misled by noise, and blends
# less near motion.
CHANGE_BLUR = 1

# Clustering.

# About how many pixels of each frame are clustered. More give steadier centres, and take longer.
SAMPLE_PIXELS = 12_000
# Runs of k-means at the start of a scene, and at each refresh. More find a good clustering more surely.
FIRST_RESTARTS = 8
REFRESH_RESTARTS = 3
# The frames after which the clusters are also found afresh. Fewer notice a new object sooner, and
# take longer.
REFRESH_FRAMES = 12
# Fresh clusters replace the tracked ones if they cost less than this share of theirs. Higher follows
# smaller changes in the scene, and lets regions jump more often.
REFRESH_COST_RATIO = 0.8

# Hysteresis: a pixel changes region only once it is past the border by a margin.

# The margin, in median changes of a pixel between frames. Higher flickers less, and lags more.
HYSTERESIS = 1.5
# Where the camera moves, that change is not noise. So the margin is at most
# MARGIN_FLOOR + MARGIN_PER_NOISE · noise level, in features of 0–1. Higher flickers less, and lags more.
MARGIN_FLOOR = 0.01
MARGIN_PER_NOISE = 3.0
