"""The tuned numbers of `classify`. `benchmarks/fit/classify.py` fits `LEARNING`."""

from typing import NamedTuple


class Learning(NamedTuple):
    """How the scribbles are learned from."""

    # The factor on ridge and blob features, where they are used. Higher trusts shape over colour.
    shape_gain: float
    # The factor on the wide surroundings, where they are used. Higher trusts them over the pixel.
    context_gain: float
    # `Lorsal.width` for grey and colour with few classes. Lower follows finer detail.
    width: float
    # The share by which extra features must lower the held-out error. Higher uses them less often.
    margin: float
    # SegSALSA's λ where smoothing harms the held-out marks. Higher loses thin things.
    thin_weight: float
    # SegSALSA's λ for fully compact classes in a large picture. Higher gives smoother regions.
    compact_weight: float
    # The Cohen's κ between appearance and nearest mark at which compactness is 0, and that at which
    # it is 1. Higher takes more pictures for scattered things, which get no spatial prior.
    scattered_kappa: float
    compact_kappa: float

    def width_for(self, classes: int) -> float:
        """More classes share the same spread of features, so each is narrower."""
        return self.width * (FEW_CLASSES / max(classes, FEW_CLASSES)) ** 0.5


LEARNING = Learning(
    shape_gain=2.4,
    context_gain=1.0,
    width=1.9,
    margin=0.08,
    thin_weight=2.0,
    compact_weight=21.0,
    scattered_kappa=0.1,
    compact_kappa=0.25,
)

# Features. Saved classifiers rely on this group: a change needs a new format version.

# Each σ in pixels (0 is no blur), and the factor on the channels blurred by it. More weight on a
# wide σ resists noise and loses detail.
PHOTO_SCALES = {0: 1.0, 1.5: 0.7, 4: 0.3}
# The same for pictures of more than three channels.
CUBE_SCALES = {0: 0.5, 2: 1.0, 6: 1.5}
# In pixels. Texture is what a blur of this σ removes, so higher counts coarser patterns.
DETAIL_SIGMA = 1.5
# Each σ in pixels over which texture is averaged, and its factor. Higher trusts texture over colour.
TEXTURE_SCALES = {1.5: 2.0, 4: 2.0}
# The σ of each Hessian, in pixels. Higher finds thicker ridges and larger blobs.
SHAPE_SIGMAS = (1.5, 3.0, 6.0)
# The σ of each view of the surroundings, in pixels. Higher sees further and blurs borders.
CONTEXT_SIGMAS = (4.0, 10.0)
# The λ that a small class bears is this, times its size. Higher loses more of its things.
WEIGHT_AT_FULL_SIZE = 21.0
# How far beyond its range a model of format 1 follows the values, in widths of that range. Higher lets
# a far brighter object disturb more; lower changes its answers on pictures like its own.
MARGIN_OF_FORMAT_1 = 1.0

# A picture in another encoding than its model's.

# Floats within this range are taken to be meant as 0–1. Wider takes more dim counts for that.
UNIT_RANGE = (-0.5, 2.0)
# A value fits a model if it is within this factor of the model's range. Higher rescales less often.
RANGE_SLACK = 2.0
# The share of values that may lie outside a range that they fit. Higher allows larger bright objects,
# and tells 12 bits from 16 less often.
FITTING_SHARE = 0.05
# Values that may be in the model's units are rescaled only if more than this share does not fit.
# Lower rescales more pictures that are merely bright or dark.
UNSCALED_MISFIT = 0.5

# The reduction of a spectral cube.

# How many principal components are used. More tell finer spectra apart, and are slower.
SPECTRAL_COMPONENTS = 24
# From how many pixels they are estimated. More are steadier and slower.
SPECTRAL_SAMPLE = 20_000
# The power of its variance that divides a component; 0.5 whitens fully. Higher lifts small
# components, which often tell classes apart, and their noise.
WHITENING = 0.25
# Added to each variance, as a share of the largest. Higher lifts the smallest components less.
VARIANCE_FLOOR = 1e-4
# The least deviation of a band, as a share of the mean over bands. Higher mutes faint bands.
BAND_FLOOR = 0.02

# A backbone.

# How many principal components of its tokens are used. More are finer and slower.
BACKBONE_COMPONENTS = 24
# The factor on those beside the other features. Higher trusts them over colour, and blurs borders.
BACKBONE_WEIGHT = 0.3
# The share of `LOCALITY` that is used with them. Higher keeps classes nearer their marks.
BACKBONE_LOCALITY = 0.4

# Training.

# The most marked pixels of a class to learn from. More are slower, and neighbours add little.
EXAMPLES_PER_CLASS = 300
# `Lorsal.l1`. Higher is sparser and smoother.
L1 = 0.1
# `Lorsal.tol`. Higher stops sooner.
TRAINING_TOL = 1e-3
# Gaussians a class, for grey and colour. More follow finer detail, and are slower.
LANDMARKS_PER_CLASS = 32
# Up to this many classes get Gaussians of the full `Learning.width`. Higher narrows them less.
FEW_CLASSES = 3
# Unmarked pixels for each marked one in a round of EM. More let the last result outweigh the marks.
EM_PIXELS_PER_EXAMPLE = 4
# The least number of those pixels. More cover the picture better, and are slower.
EM_LEAST_PIXELS = 1000

# One model from several pictures.

# The most marked pixels of a class to learn from, over all the pictures. More are slower.
POOLED_EXAMPLES_PER_CLASS = 1200
# SegSALSA's λ. Higher suits large things better, and loses more nuclei.
POOLED_WEIGHT = 3.0
# The factors on a backbone's components among which cross-validation chooses.
POOLED_BACKBONE_WEIGHTS = (0.0, 0.15, 0.3, 0.6)
# From how many pixels a picture's tones are measured. Saved classifiers rely on it.
TONE_SAMPLE = 8192
# A picture is stretched at most this many times as much as the faintest that was learned from, and
# at most `MOST_STRETCH` times. Higher suits fainter pictures, and finds things in empty ones.
FURTHER_STRETCH = 2.0
MOST_STRETCH = 16.0

# Pictures that are unlike those that a model learned from.

# How many pixels' colours stand for one picture; for all of several; and for each of those at least.
# More miss fewer rare colours, and make a model's file larger.
PALETTE = 512
POOLED_PALETTE = 2048
LEAST_PALETTE = 64
# A colour is familiar within this many deviations of the palette from one of its colours, and within
# this share of the range. Higher reports fewer pictures.
FAMILIAR_DISTANCE = 0.25
LEAST_FAMILIAR_DISTANCE = 0.02
# A picture is reported if more than this share of its colours is not familiar.
UNFAMILIAR_SHARE = 0.2

# Cross-validation.

# How many folds. More train on more of the strokes, and are slower.
FOLDS = 5
# With fewer strokes to hold out, nothing is validated. Lower decides on less evidence.
FEWEST_STROKES = 6
# In pixels. Marks in touching cells of this side are one stroke, so higher joins more strokes.
STROKE_CELL = 4
# In pixels. Smoothing is tried over this distance, so higher takes thicker things for thin.
SMOOTHING_REACH = 4
# About how many Gaussians kernel ridge regression uses. More are finer and slower.
RIDGE_LANDMARKS = 64
# Its penalty on the squared weights. Higher is smoother.
RIDGE_PENALTY = 0.3

# The spatial prior.

# At how many pixels compactness is measured. More are steadier and slower.
COMPACTNESS_PROBES = 4000
# The power of distance by which the prior falls at full compactness. Higher keeps classes nearer
# their marks.
LOCALITY = 2.0
# Added to each distance, as a share of the picture's side. Higher flattens the prior near marks.
DISTANCE_OFFSET = 0.01
# Added to the classifier's probabilities, so that appearance rules no class out. Higher lets the
# prior and the smoothing overrule it more.
APPEARANCE_FLOOR = 0.005
# The same for the prior. It is the higher of the two, so that a clear appearance wins even beside
# another class's mark.
PRIOR_FLOOR = 0.02

# Small classes.

# How far from the marks a class is looked for, in pixels. More measure finer, and are slower.
SIZE_DISTANCES = (2, 4, 8, 16)
# The half-width, in pixels, from which a class is not small. Higher spares larger things, and noise.
FULL_HALF_WIDTH = 12.0
# The sum of a class's misses and false alarms on the marks up to which it is spared in full, and that
# from which it is not at all. Higher keeps fainter things, and more of the classifier's errors.
RELIABLE_ERROR = 0.02
UNRELIABLE_ERROR = 0.08

# Smoothing.

# The side in pixels from which `Learning.compact_weight` applies in full. Higher smooths small
# pictures less.
FULL_WEIGHT_SIDE = 300
# SegSALSA's tolerance on its residuals. Higher stops sooner.
TOL = 2e-2
# The same for a model of format 1, which must keep the answers that it gave.
TOL_OF_FORMAT_1 = 3e-3
# How far tiles overlap, in pixels, by the number of axes. More hide seams better, and are slower.
TILE_MARGINS = {2: 48, 3: 16}
