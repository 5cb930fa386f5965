"""Hidden-field segmentation and LORSAL (Bioucas-Dias, Condessa and Kovačević)."""
