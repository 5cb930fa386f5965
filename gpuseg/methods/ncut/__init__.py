"""Normalised cuts (Shi and Malik)."""
