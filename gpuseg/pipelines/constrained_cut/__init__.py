"""Cut a picture or a graph under scribbles, a prior and constraints."""
