"""The numbers that decide at which resolution a page is drawn."""

# Dots an inch, for a page that is not a scan. More keeps finer print, and costs time and memory.
DPI = 300.0
# Dots an inch. Text that is set over a scan this fine is drawn at the scan's resolution. Less
# resamples fewer stamped scans, and draws more slides too coarsely to read.
MIN_LEGIBLE_DPI = 145.0
# The share of a page that pictures must cover to be a scan. Less would let a figure set the
# resolution of its page.
MIN_SCAN_COVERAGE = 0.5
# Resolutions whose ratio is below this are the same, but for the rounding of the paper's size.
SAME_RESOLUTION = 1.02
# Pixels a side, of the trial drawing that shows whether a page has more than pictures. More finds
# fainter marks, and takes longer.
TRIAL_SIZE = 1024
