"""What moves before a fixed camera, by masked RPCA (Minaee, 2018, section 4.3)."""
