"""`gpuseg paint`: a page to mark pictures on. It uses gpuseg through its public names alone."""
