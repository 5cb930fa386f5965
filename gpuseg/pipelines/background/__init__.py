"""What moves before a fixed camera, by masked RPCA (section 4.3 of Minaee's thesis)."""
