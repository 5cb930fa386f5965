"""Normalised cuts with priors and constraints (Ghanem and Ahuja, 2010)."""
