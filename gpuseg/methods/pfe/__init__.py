"""Piecewise flat embedding (Fang, Liao and Yu)."""
