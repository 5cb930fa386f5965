"""Motion segmentation: what does not follow a moving camera (Minaee, 2018, section 4.4)."""
