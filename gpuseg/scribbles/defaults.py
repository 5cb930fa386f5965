"""The tuned numbers for reading scribbles. Levels are those of an 8-bit picture, 0–255."""

# Class numbers or paint

# Distinct values. More than this come from a soft brush. Higher reads more pictures as numbers.
MAX_CLASS_COUNT = 40
# Level. Values up to it all appear black, so nobody paints with several of them. Higher reads
# more dark paint as class numbers.
MAX_CLASS_NUMBER = 40
# Level. A colour with all channels under it is black. Higher takes more dark colours for black.
BLACK_BELOW = 16
# Level. A palette's entry 0 is paint if a channel is above it. Lower reads more palettes as paint.
PAINT_ABOVE = 64
# Level. A colour with no channel under it is a white canvas. Lower accepts greyer canvases.
MIN_CANVAS_WHITE = 250
# Levels. Values nearer than this may be the ringing of compression. Higher finds ringing sooner.
RINGING_STEP = 4
# Pairs of such near values that class numbers may have. Lower reads more pictures as paint.
MAX_RINGING_PAIRS = 8

# Strokes of paint

# Levels. Colours no further apart in any channel are one. Higher bears more of JPEG's error, and
# merges more similar paints.
COLOR_TOLERANCE = 40
# Levels between a colour's highest and lowest channel. Higher counts more tints as grey.
GREY_CHROMA_BELOW = 40
# Colours. Higher accepts more classes, and takes longer to refuse a photograph.
MAX_COLORS = 64
# Rounds of taking one colour off the picture. Higher bears more blends, and refuses later.
MAX_ROUNDS = 4 * MAX_COLORS
# Pixels between the samples for the canvas's colour. Higher is faster, and sees less.
CANVAS_SAMPLE_STRIDE = 3
# Share of the pixels. With more paint there is no canvas. Higher allows broader strokes on one.
MAX_PAINTED_SHARE = 0.5
# Share of a picture without a canvas that its commonest colours must fill. Lower refuses fewer
# photographs, and fewer noisy label pictures.
MIN_FLAT_SHARE = 0.8
# Share of the greatest contrast with the canvas that a pixel needs to set the next colour. Lower
# lets soft edges take part; higher lets a few outliers decide.
MIN_RELATIVE_CONTRAST = 0.7
# Opacity from which a pixel at a soft edge is marked. Lower widens the strokes.
MIN_OPACITY = 0.5
# Pixels from earlier strokes within which a new colour may be a blend. Higher drops more colours.
BLEND_RADIUS = 3
# Share of a new colour that must lie beyond that radius. Higher drops more colours as blends.
MIN_UNBLENDED_SHARE = 0.25
# Pixels from earlier strokes within which compression makes false colours. Higher drops more.
ARTIFACT_RADIUS = 8
# Pixels in one piece that a stroke needs in a compressed picture. Higher drops more artifacts, and
# more small dabs.
MIN_STROKE_AREA = 16
# Low bits dropped to find the commonest coarse colour. Higher pools more noise, and more paints.
COARSE_COLOR_SHIFT = 5
# Turns of the hue circle before red at which numbering starts. Higher numbers pinker reds first.
HUE_OFFSET = 1 / 24

# Label pictures in flat colours

# Levels of spread in a 3×3 window that still count as flat. Higher bears more noise and more blur.
MAX_FLAT_SPREAD = 4
# Flat pixels that a colour needs to be a label's. Higher drops more blends, and more thin regions.
MIN_FLAT_PIXELS = 4
# Levels. Flat colours no further apart are one label. Higher merges more of them.
LABEL_COLOR_TOLERANCE = 20
# Ratio of all colours to flat ones above which the rest are blends. Lower snaps more pictures.
MIN_BLEND_RATIO = 2
# Colours. Higher accepts more labels, and refuses fewer photographs.
MAX_LABEL_COLORS = 256

# Trimaps, and which paint is the object

# Level up to which a trimap is background. Higher leaves fewer greys unknown.
MAX_BLACK = 80
# Level from which a trimap is object, and above which paint is white. Lower takes in more greys.
MIN_WHITE = 208
# Levels from the median grey within which the unknown band is flat. Higher bears more noise.
TRIMAP_GREY_TOLERANCE = 12
# Share of the band that must be flat. Lower takes more soft masks for trimaps.
TRIMAP_MIN_FLAT_SHARE = 0.5
# Share of the white region's outline that must be grey. Lower takes more grey strokes for a band.
TRIMAP_MIN_GREY_OUTLINE = 0.6
# Distinct levels. With more, a thin band may be mere antialiasing. Higher accepts more thin bands.
TRIMAP_MAX_EXACT_LEVELS = 4
# Interior pixels of such a band for each pixel of the outline. Higher asks for a wider band.
TRIMAP_MIN_BAND_INTERIOR = 0.5

# Paint in two files is of one class if its colours are this near in RGB. Higher bears more
# compression, and joins more classes.
SAME_PAINT_DISTANCE = 32

# A file is a photograph, and no scribbles, if its commonest few colours make up less than this share
# of what is not its background. Colours are compared in steps of so many levels.
FEW_PAINTS = 4
PAINT_SHARE = 0.6
RECOGNITION_STEP = 8
