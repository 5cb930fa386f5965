"""Label every pixel from a few scribbles."""
