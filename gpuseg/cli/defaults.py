"""The methods' defaults that `--help` prints.

The methods' signatures declare them, but cannot be read without importing PyTorch, which would
slow `--help` by seconds. A test holds each to its signature. A command also passes them on, since
job records hold a digest of the options as they were given.
"""

SEED = 0
# `gpuseg.classify`
EM_STEPS = 0
# `gpuseg.refine`
REFINE_WEIGHT = 0.0
# `gpuseg.foreground`
STROKE = 25
# `gpuseg.jobs.Video`
VIDEO_REGIONS = 4
# `gpuseg.video.segment`
TEMPORAL = 0.0
