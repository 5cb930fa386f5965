"""Nested regions of a photograph."""
