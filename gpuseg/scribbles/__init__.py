"""Marks that people make on a picture: as numbers, as paint, or as PIL images."""
