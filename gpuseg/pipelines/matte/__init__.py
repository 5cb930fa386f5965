"""Soft edges for a mask or a trimap."""
