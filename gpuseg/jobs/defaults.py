"""The numbers that affect a job's results."""

# Regions in a picture or clip, if the caller gives no `k`. More keeps finer differences of colour.
REGIONS = 4
# A grey picture of more levels than this may be one of probabilities, if adjacent pixels that differ
# have a third level next to them this often. In a mask, most borders are between two flat regions.
MOST_MASK_LEVELS = 16
RAMP_SHARE = 0.3
# Pixels by which a text mask grows for the foreground layer. It must cover what the background
# layer has filled in, or the two layers do not add up to the picture.
TEXT_LAYER_MARGIN = 1

# The numbers below decide which pictures share a batch, which can change a result's rounding.

# Chunks in a job, if it has the files. More share the work out better, in smaller batches.
MIN_CHUNKS = 8
# Files in a chunk. More allow larger batches, and lose more work when a worker dies.
MAX_CHUNK_FILES = 16
# Bytes of input files that end a chunk. More allow larger batches, and hold more in memory.
MAX_CHUNK_BYTES = 1 << 23
# Values (pixels times channels) in a batch on a CPU, which slows once its work leaves the cache.
MAX_CPU_BATCH_VALUES = 1 << 19
# The same on a GPU. More keep it busier, and take more of its memory.
MAX_GPU_BATCH_VALUES = 1 << 24
