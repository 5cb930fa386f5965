"""Label every pixel from a few scribbles. `pipeline.py` lists the stages."""
