"""Atomic writes, and versioned files of our own."""
