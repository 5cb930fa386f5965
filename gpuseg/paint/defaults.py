"""The numbers that affect the annotation tool's previews. What it saves does not depend on them."""

# About how many pixels a preview is solved on. More show finer detail, and answer a stroke later.
PREVIEW_PIXELS = 160_000
# The ratio within which a preview cell's edges count as equal, and so grow together. Higher keeps
# cells square in pixels, and lower keeps them square in space.
EQUAL_LENGTH_RATIO = 1.01
# Up to this many pixels, an exact solve follows each preview, and marks are written before an edit
# is answered. More show the exact result on larger pictures, and keep the device busy for longer.
SMALL_PICTURE_PIXELS = 4_200_000
# How many pictures' features a backbone keeps. With fewer than are marked, each stroke runs it again.
REMEMBERED_PICTURES = 24
# At how many moments of a time-lapse the model is tried, in the search for the least sure picture.
SURVEYED_MOMENTS = 8
