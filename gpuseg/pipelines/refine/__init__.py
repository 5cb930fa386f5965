"""Snap a network's coarse logits to the picture's edges, by mean-field inference in a sparse CRF."""
