"""Follow marked objects from frame to frame."""
