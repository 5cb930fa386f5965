"""The tuned numbers of `foreground` and `masked_decomposition`.

`benchmarks/fit/text.py` fits the three records. Grey levels run from 0 to 255. A depth is the share
of the paper's light that is lost. A radius is in pixels unless it is stated otherwise.
"""

from typing import NamedTuple

# The smooth model

# Atoms for a screen. More follow a busier background, and wide strokes too.
SCREEN_ATOMS = 10
# Pixels: the side of a screen's largest block. Smaller has the same effect, and takes longer.
SCREEN_BLOCK = 64
# Atoms for a scan, with the same trade.
DOCUMENT_ATOMS = 3
# Pixels: the side of a scan's blocks.
DOCUMENT_BLOCK = 96
# Pixels along a block's side that a fit samples. More are steadier, and slower.
BLOCK_SAMPLES = 16
# A block's fit stops at this change in a step, where white is 1. Lower is more exact, and slower.
FIT_TOL = 1e-3
# The most steps of a fit, with the same trade.
FIT_MAX_ITER = 200
# Whole-picture statistics use about this many pixels at most. More are steadier, and take more memory.
STATISTICS_PIXELS = 1 << 22
# Those are taken from this many bands of rows. More cover the picture better, but add seams.
STATISTICS_BANDS = 6

# A screen or a scan. These were set on DIBCO 2009 and on every other screenshot and synthetic picture.

# Pixels: the side of the patches that are judged. Higher is steadier, and slower.
PATCH = 64
# At most this many are judged, with the same trade.
MOST_PATCHES = 32
# They have half the contrast that this share of all patches reach. Higher misses sparse text.
STRONGEST_SHARE = 0.02
# The radius over which an edge's height is measured. Higher takes noise for part of the edge.
EDGE_RADIUS = 3
# The background has under this share of the ink's contrast. Higher takes the rims of strokes for grain.
CLEAR_OF_INK = 0.3
# A scan's detail has at least this skew. Lower takes photographs for scans.
SCAN_SKEW = 0.65
# Edges are soft if one pixel crosses under this share of them. Higher takes noisy screens for scans.
SCAN_SHARPNESS = 0.82
# Grey levels: the least grain of a scan with soft edges. Lower takes enlarged screens for scans.
SOFT_SCAN_GRAIN = 2.5
# Grey levels: that of a scan with sharp edges. Lower takes JPEG's blocks for paper.
SHARP_SCAN_GRAIN = 4.0
# Its mottle is also this times its grain, where noise has 1. Lower takes noisy screens for scans.
SCAN_MOTTLE = 1.9

# Screens: anti-aliased text

# Pixels: the widest stroke. Higher keeps bolder text, and narrow panels.
WIDEST_STROKE = 25
# Widest strokes: the tallest line of lettering in a box, and the widest stroke of it. Higher reads
# larger titles, and takes more bold text for a box.
LETTERING_HEIGHT = 3
LETTERING_STROKE = 0.5
# Pixels between the samples that find a neighbourhood's commonest tone. Higher is faster, and rougher.
PREVAILING_STRIDE = 4
# A block is text on a plain colour if one tone has over this share of it. Lower skips more fits.
PREVAILING_SHARE = 0.5
# The neighbourhood's tone needs this share of the count of a block's own. Lower favours it more.
NEIGHBOR_TONE_SHARE = 0.25
# Things of up to this radius are never the model's misfit. Higher keeps more of it.
THIN_RADIUS = 3
# A pixel is compared with the largest residual within this radius. Higher thins faint text beside strong.
PEAK_RADIUS = 2
# Background is measured beyond this radius from text. Higher avoids more ringing, and leaves less.
CLEAR_RADIUS = 2
# Pixels: the side of the cells in which the background is judged. Higher is steadier, and less local.
CELL = 16
# Text exceeds this times the square of the background's roughness. Higher rejects more of photographs.
ROUGHNESS_WEIGHT = 20.0
# Grey levels: roughness is clipped here. Higher lets a panel's edges suppress the text near them.
ROUGHNESS_CLIP = 6
# With less than this share of clear background round it, nothing is text. Higher drops dense text.
LEAST_CLEAR_SHARE = 0.1
# A solid bar of this half-thickness is a panel's margin. Lower removes thinner rules too.
BAR_RADIUS = 2
# Widest strokes: the least half-length of such a bar. Lower removes shorter ones.
BAR_STROKES = 2


class Screen(NamedTuple):
    """Set on the even-numbered synthetic pictures, at their own size and at half of it."""

    # A block is split unless its fit explains over this share of it. Higher splits dense text too.
    inlier_share: float = 0.6
    # Grey levels: wide things are misfit up to this contrast. Higher drops faint, bold text on ramps.
    most_misfit: int = 40
    # A pixel needs this share of the largest residual near it. Lower thickens small text.
    cover: float = 0.46
    # Whether lettering may lie in boxes, such as buttons.
    has_boxes: bool = True


SCREEN = Screen()
# The caller's own basis may follow a pattern, and a stored one must keep its answers.
SCREEN_WITH_OWN_BASIS = Screen(inlier_share=0.5, most_misfit=0, cover=0.5, has_boxes=False)

# Screens: lossy compression

# Grey levels: the contrast of a strong edge. Lower measures the loss beside fainter ones.
STRONG_EDGE = 40
# The radius within which ringing is expected. Higher reaches further from an edge.
RINGING_RADIUS = 4
# Grey levels: the roughness beside edges is clipped here. Higher gives outliers more weight.
RINGING_CLIP = 30
# A cell counts if over this share of it is beside a strong edge. Higher uses fewer cells.
LEAST_EDGE_SHARE = 0.1
# The quantile of those cells' roughness that measures the loss. Higher takes photographs for loss.
CALM_QUANTILE = 0.2
# Grey levels: roughness up to this is a ramp's rounding. Higher takes light compression for none.
LOSSLESS_ROUGHNESS = 1.5
# Chroma is subsampled if it is under this share as sharp as the luma. Higher finds that more often.
SOFT_CHROMA = 0.5
# That is judged only if chroma's steps have this share of the luma's energy. Lower judges paler pictures.
LEAST_CHROMA_ENERGY = 0.01
# Rows between those on which it is judged. Higher is faster, and rougher.
CHROMA_ROW_STRIDE = 4
# Grey levels: the model's misfit is clipped here. Higher lets edges suppress the text near them.
MISFIT_CLIP = 24
# Pixels at half size: the σ above which misfit is measured. Lower takes ringing for misfit.
MISFIT_FINE = 0.6
# The σ below which it is measured. Higher takes the model's own error for misfit.
MISFIT_COARSE = 1.6


class Lossy(NamedTuple):
    """For compressed or noisy screens, fitted on the even-numbered synthetic pictures."""

    # The weight of colour, where brightness has 1. Higher finds coloured text, and smeared colour.
    chroma: float = 0.2
    # Grey levels added to the threshold for each of roughness. Higher rejects noise, and faint text.
    threshold: float = 0.39
    # Text has this share of the largest residual within six pixels. Higher rejects more ringing.
    ringing: float = 0.31
    # Text exceeds this times the square of the model's misfit. Higher rejects more of photographs.
    misfit: float = 38.0


LOSSY = Lossy()

# Scans

# Pixels: the σ of the blur before a page is first measured. Higher hides grain, and thin strokes.
FIRST_BLUR = 0.7
# The radius within which a bold letter has no darker pixel. Higher keeps fewer beside darker ink.
SURROUNDINGS_RADIUS = 24
# The radius of the widest letter. Higher keeps bolder titles, and more stains.
WIDEST_RADIUS = 44
# The least radius of the closing that finds the paper. Lower hollows out strokes on small scans.
LEAST_CLOSING_RADIUS = 4
# A wide thing is a letter if it has this share of the usual ink's depth. Lower keeps more stains.
BOLD_DEPTH = 0.9
# It also needs this share of the depth of the darkest pixel near it. Lower keeps more highlights.
BOLD_SOLIDITY = 0.72
# The radius by which such a letter is widened. Higher keeps more of its soft rim.
BOLD_MARGIN = 2
# No paper counts as darker than this share of the mean. Lower takes a black border's grain for ink.
DARKEST_PAPER_SHARE = 0.35
# Grey levels: nor as darker than this, with the same trade.
DARKEST_PAPER = 16
# Pixels: the width of a stroke where none can be measured. Higher blurs and closes more.
USUAL_STROKE = 4.0
# Pixels: the least width of a stroke, with the same effect.
THINNEST_STROKE = 2.0
# A stroke's width as a multiple of its area over its outline, with the same effect.
STROKE_PER_AREA = 2.5
# A stroke is measured at half the greatest depth within this radius. Higher thins faint strokes.
STROKE_PEAK_RADIUS = 3
# The paper's grain as a multiple of its mean one-sided deviation. Higher drops more faint ink.
GRAIN_PER_DEVIATION = 2.5
# Strong ink is this many times as deep as the grain. Higher keeps blank pages cleaner.
STRONG_OVER_GRAIN = 6.0
# The least depth of strong ink, with the same trade.
LEAST_STRONG_DEPTH = 0.06
# The greatest depth that is asked of strong ink. Higher loses the text of very grainy pages.
MOST_STRONG_DEPTH = 0.75
# Strokes: how far along a line of text a faint mark may be from strong ink. Higher keeps more stains.
LINE_REACH = 7
# The least share of strong ink's depth and slope that such a mark needs. Lower keeps more dirt.
FAINTEST_MARK = 0.6
# It is also this many times as deep as the page's clutter. Lower keeps more bleed-through.
FAINT_OVER_CLUTTER = 6.0
# The quantile of the depths away from ink that measures the clutter. Higher minds rarer stains.
CLUTTER_QUANTILE = 0.95
# Pixels: the side of the cells in which the model is matched to the paper. Lower is more local.
PAPER_CELL = 12


# Scans: light ink

# The radius of the widest stroke that shows a page's polarity, or that it is a scan. Higher counts panels.
POLARITY_RADIUS = 12
# Grey levels: detail is clipped here when polarity is judged. Higher gives glints more weight.
POLARITY_CLIP = 60
# Ink is light if the detail's skew, from −1 to 1, is above this. Higher favours dark ink.
LIGHT_INK_SKEW = 0.15
# A panel has at least this depth. Lower finds paler ones, and joins more letters to them.
PANEL_DEPTH = 0.35
# Grey levels: it is also this far below its letters. Lower takes a black border's grain for letters.
PANEL_CONTRAST = 30
# Strokes: how far round a light letter its panel is judged. Lower takes more holes for letters.
PANEL_MARGIN = 2.0
# The panel has over this share of the letter's box with that margin. Lower finds bolder letters.
PANEL_SHARE = 0.55
# A letter's squared outline is over this times its area; a disc has 20. Lower counts rounder holes.
LETTER_ELONGATION = 36
# Pixels: the least height of a letter. Lower takes the flaws of a blot for letters.
LEAST_LETTER_HEIGHT = 7
# Its contrast is over this times that of anything darker nearby. Lower takes stains for panels.
LETTER_OVER_DARKEST = 2
# A panel has at least this many such letters. Fewer take ornate dark letters for panels.
PANEL_LETTERS = 3
# Letter heights: the half-length of a notch that a word may cut in a panel's edge. Higher fills more.
NOTCH_HEIGHTS = 2


class Document(NamedTuple):
    """For scans, fitted on DIBCO 2009."""

    # Ink is deeper than this multiple of the depth on the edges round it. Higher thins strokes.
    cover: float = 0.85
    # Strokes: the σ over which those edges are averaged. Higher is less local.
    reach: float = 0.35
    # Ink is also deeper than this share of Otsu's level. Higher drops faint parts of strokes.
    weak: float = 0.55
    # Each piece has a pixel deeper than this share of the usual ink. Higher drops bleed-through.
    deep: float = 0.88
    # That pixel is beside an edge with this share of the usual slope. Higher drops blurred marks.
    sharp: float = 1.0
    # Strokes: the radius beyond which a thing is a stain or a border. Higher keeps wider things.
    closing: float = 1.7
    # Strokes: the σ by which the page is softened. Higher hides grain, and hairlines.
    blur: float = 0.096


DOCUMENT = Document()

# Masked decomposition. Costs refer to a signal that spans 0–1.


class Decomposition(NamedTuple):
    """What `masked_decomposition` takes for an option that is None."""

    # Atoms of the layer under. More follow finer texture, and the overlay too.
    under_atoms: int
    # Atoms of the layer over. More let it vary more, and take in texture.
    over_atoms: int
    # λ₁, the cost of a masked pixel. Higher drops fainter things.
    sparsity: float
    # λ₂, the cost of the mask's outline. Higher drops small objects.
    variation: float


FOR_PICTURES = Decomposition(
    under_atoms=40,
    over_atoms=8,
    sparsity=4e-3,
    variation=3e-4,
)
FOR_SIGNALS = Decomposition(
    under_atoms=10,
    over_atoms=10,
    sparsity=2e-4,
    variation=2e-5,
)

# Atoms of the sparse decomposition that gives the initial mask. More let it follow the overlay.
INITIAL_ATOMS = 10
# Its tolerance. Lower is more exact, and slower.
INITIAL_TOL = 1e-3
# The most steps that it takes, with the same trade.
INITIAL_MAX_ITER = 100
# The steps that it takes under `tol=0`, where no stop test may be read.
INITIAL_FIXED_STEPS = 12
# Grey levels: the least residual in the initial mask. Lower begins with fainter things, and noise.
INITIAL_THRESHOLD = 10
# The variance of a Gaussian initial mask about ½. Higher begins nearer to binary.
INITIAL_VARIANCE = 0.1
# A picture has flat ink if over this share of it is stroke cores. Lower trusts chance cores more.
LEAST_INK_SHARE = 0.005
# The radius round the cores in which the mask may lie. Higher admits wider rims, and more texture.
INK_MARGIN = 2
# λ₁ within that radius, as a share of the given one. Lower takes more of the rim.
NEAR_INK_SPARSITY = 0.25
# λ₁ beyond it. It is above any squared error, so it bars the mask.
FAR_FROM_INK_SPARSITY = 10
# The radius of the widest stroke of flat ink. Higher finds bolder text, and more texture.
INK_STROKE_RADIUS = 4
# Tones: an exact tone's count is compared with those within this many. Higher is steadier.
EXACT_TONE_RADIUS = 8
# Multiples of `FlatInk.spread`: the σ of the tones that an inexact one is compared with. Likewise.
SURROUNDING_SPREADS = 6
# Ink is exact if exact cores are over this share of the inexact ones. Lower assumes no loss more often.
EXACT_SHARE = 0.8
# Or if those that are neither black nor white are over this share, with the same trade.
UNCLIPPED_EXACT_SHARE = 0.3


class FlatInk(NamedTuple):
    """For strokes of one tone over texture."""

    # Grey levels by which a stroke stands out from what is beside it. Lower finds fainter ones.
    contrast: float
    # Grey levels: a core is within this of its most extreme neighbour. Higher widens cores.
    top: float
    # Grey levels: the σ of the tones of one ink. Higher allows for more loss, and more texture.
    spread: float
    # This many core pixels nearby have the tone. Higher drops short texts.
    least: float
    # That is this many times as many as have each tone round it. Higher rejects more texture.
    spike: float
    # Pixels: tones are counted in 3×3 cells of this height. Higher mixes neighbouring lines of text.
    cell_height: int
    # The width of those cells. Higher needs one ink over a longer stretch.
    cell_width: int


# After compression. It is fitted as `Lossy` is.
FLAT_INK = FlatInk(
    contrast=69.0,
    top=28.0,
    spread=2.1,
    least=8.0,
    spike=2.0,
    cell_height=24,
    cell_width=24,
)
# Without loss, ink has one exact tone.
EXACT_INK = FlatInk(
    contrast=20,
    top=12,
    spread=0,
    least=8,
    spike=6,
    cell_height=8,
    cell_width=32,
)
