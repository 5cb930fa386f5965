"""LORSAL: sparse multinomial logistic regression (Bioucas-Dias and Figueiredo, 2009).

`step` is the solver, `basis` prepares its features, `model` is what it learns, and `classifier` is
the front.
"""
