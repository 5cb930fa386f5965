"""Energies of a soft segmentation, as losses for training from scribbles (Tang et al., 2018)."""
