"""The tuned numbers of the streams. A level is a share of white."""

# Frames that are decoded before they are needed. More hide a slow decoder, and take more memory.
PREFETCHED_FRAMES = 8

# Cuts in any clip

# Pixels: the side of the thumbnails that are compared. Higher takes more motion for a cut.
THUMBNAIL = 12
# Pixels along the side of a thumbnail's cell that are sampled. More are steadier, and slower.
THUMBNAIL_SAMPLES = 8
# A cut changes a thumbnail by over this share of its contrast. Lower finds more cuts, and false ones.
CUT_BY_CONTRAST = 0.6
# And by over this level, with the same trade.
CUT_LEVEL = 0.04
# That level is at most this many times the contrast. Lower finds cuts in dimmer clips, and flicker.
CUT_LEVEL_PER_CONTRAST = 4
# And by over this many times the recent changes. Lower takes fast motion for a cut.
CUT_SUDDENNESS = 2.5
# The share of a change that is remembered a frame later. Higher misses cuts soon after motion.
CHANGE_MEMORY = 0.5

# Cuts before a fixed camera

# Pixels along a frame's shorter side that are sampled. More are steadier, and slower.
FIXED_CUT_SAMPLES = 32
# A frame's change is this quantile of its pixels' changes. Higher takes large objects for a cut.
FIXED_CUT_QUANTILE = 0.55
# White is this quantile of the samples. Higher lets a lamp hide cuts between dark scenes.
FIXED_CUT_WHITE = 0.9
# A level: the least change of a cut. Lower finds cuts between closer scenes, and false ones.
FIXED_CUT_LEVEL = 0.025
# A cut is this many times the changes round it. Lower takes a passing object for a cut.
FIXED_CUT_SUDDENNESS = 3.0
# Earlier frames that it is compared with. More miss cuts soon after motion.
FRAMES_BEFORE_CUT = 8
# Later frames that it is compared with. More are surer, and delay a live source.
FRAMES_AFTER_CUT = 2
# Between frames that correlate by less, later changes do not count. Higher finds more cuts.
UNRELATED_CORRELATION = 0.3

# Moving objects before a fixed camera

# Frames of a scene that are sampled for its background. More see more of it, and start later.
WINDOW = 1500
# Frames of a live source that are held before the first result, with the same trade.
LOOK_AHEAD = 30
# Frames for which a thing that has stopped stays foreground. Fewer absorb it sooner.
HOLD = 750
# Frames are solved at about this many pixels. More keep smaller objects, and take longer.
WORKING_PIXELS = 130_000
# Pixels between the samples of a reduced frame's range. Higher is faster, and misses small extremes.
RANGE_STRIDE = 3
# Key frames whose noise sets the working range. More are steadier, and slower.
NOISE_KEY_FRAMES = 12
# Pixels along their shorter side that are sampled for it, with the same trade.
NOISE_SAMPLES = 32
# Frames that share one step and one update of the background. More are faster, and lag more.
FIXED_BLOCK = 8
# A live source in doubt is solved again when it has grown by this factor. Lower solves more often.
RESOLVE_GROWTH = 3
# The most key frames of a stream, which holds between half and all of them. More take more memory.
MOST_KEY_FRAMES = 48
# Large frames have fewer, but the limit is at least this. Lower sees less of the background.
FEWEST_KEY_FRAMES = 12
# Near a border, the weight of the small mask where a pixel's own contrast has 1. Higher is smoother.
BORDER_PRIOR_WEIGHT = 2
# A pixel there is in the mask if the two add up to more than this. Higher gives tighter masks.
BORDER_THRESHOLD = 1.5
# A thing is thin if it fills less of every 5×5 window. Its pixels are then judged by contrast alone.
THIN_SHARE = 0.5

# Moving objects before a moving camera

# Frames that are solved together. More are steadier, and lag more.
FLOW_BLOCK = 8
# A blank frame is judged on cells of this side, in pixels. Their means keep under this share of its
# deviation, where white noise keeps 1/16 and a picture nearly all. Higher takes dim scenes for blank.
BLANK_CELL = 16
BLANK_STRUCTURE = 0.4
# No pixel of a blank frame is this many deviations from its mean. Higher overlooks small objects.
BLANK_PEAK = 12
