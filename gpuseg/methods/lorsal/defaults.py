"""The tuned numbers of LORSAL's solver. They change how soon it converges, and not the minimum."""

# Split-and-threshold passes on each bound. More solve the bound more exactly. They do not touch the
# samples, so they are cheap.
PASSES = 3
# The split's penalty, as a multiple of l1. Higher makes the weights sparse sooner, in shorter steps.
SPLIT_PENALTY = 10.0
# The most products a step for which one kernel does the whole fit. Higher saves more launches, but
# a matrix library is faster on large fits.
MAX_FUSED_PRODUCTS = 1 << 20

# The kernels in `gpuseg_kernels.lorsal` have the following numbers built in. Change both together.

# After n steps that lowered the objective, the momentum is n / (n + this). Higher builds it up later.
MOMENTUM_DELAY = 3
# The factor on the bound after a step that lowered the objective. Lower lengthens the steps sooner,
# and overshoots more often.
BOUND_SHRINK = 0.9
# The factor on the bound after a step that raised it. Higher recovers sooner, with shorter steps.
BOUND_GROWTH = 2
# The least share of Böhning's bound to use. Lower allows longer steps once the classes separate.
MIN_BOUND_SCALE = 1e-4
# The newest step's share in the running error. Higher stops sooner, and more often by chance.
ERROR_UPDATE_RATE = 0.1
