"""Piecewise flat embedding (Fang, Liao and Yu), and the segmentations built on it."""
