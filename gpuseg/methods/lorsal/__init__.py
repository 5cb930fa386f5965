"""LORSAL: sparse multinomial logistic regression (Bioucas-Dias and Figueiredo, 2009)."""
