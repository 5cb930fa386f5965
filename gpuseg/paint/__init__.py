"""`gpuseg paint`: the annotation tool. It uses gpuseg through its public names alone."""
