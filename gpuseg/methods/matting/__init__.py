"""Soft edges, by closed-form matting (Levin, Lischinski and Weiss, 2008)."""
