"""Find what does not follow a moving camera."""
