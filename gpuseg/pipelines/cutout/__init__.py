"""Cut one object out of a photograph."""
