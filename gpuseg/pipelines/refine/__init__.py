"""Snap a network's coarse logits to the picture's edges, by long-range votes and SegSALSA."""
