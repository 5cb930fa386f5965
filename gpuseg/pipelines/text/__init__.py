"""Text and graphics from their background, by robust fits and decompositions (Minaee, 2018)."""
