"""The tuned numbers of masked RPCA."""

# The share of the multiplier that outlasts a step, 2γ / (ρ + 2γ). Higher allows for less noise.
DUAL_RETENTION = 0.3
# The most that a pixel saves in the mask, where a background pixel costs 1. Higher keeps smaller things.
LARGEST_SAVING = 3.0
# Primal-dual steps for the mask in each iteration. More need fewer iterations, each slower.
MASK_STEPS = 4
# A share of the clip, added to the mask's area in the stop test. Higher stops sooner on small masks.
LEAST_MASK_SHARE = 1e-3
# Multiples of `steadiness`: the change of L that plain RPCA counts as 1. Higher stops sooner.
PLAIN_ERROR_UNIT = 4
