"""Embed the pixels of a picture or the nodes of a graph, and cluster them."""
