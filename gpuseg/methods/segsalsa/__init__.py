"""Hidden-field segmentation (Bioucas-Dias, Condessa and Kovačević)."""
