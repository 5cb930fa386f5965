"""Normalised cuts, plain (Shi and Malik, 2000) and with priors and constraints (Ghanem and Ahuja, 2010)."""
