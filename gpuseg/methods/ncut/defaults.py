"""The tuned numbers of normalised cuts."""

# The equal intervals into which the splitting points divide an eigenvector's range. More find a
# slightly better cut, and each costs a product with the Laplacian.
SPLITTING_INTERVALS = 32
