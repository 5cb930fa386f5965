"""The tuned numbers of the DNCUT solver."""

# Dinkelbach's iteration.

# The leak added while bounding the least eigenvalue, as a share of each node's mass. Higher
# conditions that solve better, and loosens the bound.
EIGENVALUE_SHIFT = 1e-5
# The share of that bound which is used. Nearer 1 takes fewer steps, but each is worse conditioned.
CONVEXITY_MARGIN = 0.98
# Momentum after n good steps is n / (n + this). Higher overshoots less, and accelerates later.
MOMENTUM_DELAY = 2
# ε of the paper, by which κ differs from 1. Smaller makes the first field larger.
PAPER_EPSILON = 1e-5

# The accuracy of each convex program, as a relative residual. Lower is slower and more exact.

# Without constraints, or with one row of them, it is this multiple of the outer tolerance.
FREE_TOL_FACTOR = 3
# With more it is the outer tolerance divided by this.
CONSTRAINED_TOL_DIVISOR = 10
# It is never below this, which float32 could not reach.
MIN_INNER_TOL = 1e-6
# It is never above this, however loose the outer tolerance is.
MAX_INNER_TOL = 1e-3

# Constraints.

# How far a result may break a constraint, as a share of the field's size. Lower takes more steps.
FEASIBILITY_SLACK = 1e-5
# The projection aims this many times below the slack, and fails this many times above it. Higher
# takes more steps, and reports fewer constraints as infeasible.
FEASIBILITY_MARGIN = 10
# As `MOMENTUM_DELAY`, for the projection on the constraints.
FEASIBILITY_MOMENTUM_DELAY = 3
# The projection gives up when the summed gradients have less than this share of the energy of the
# separate ones. Higher finds infeasible constraints sooner, but may give up on a thin feasible set.
STALL_SHARE = 1e-7
# The share of a residual's length that stands in for its gradient where that vanishes. Lower
# reports a larger violation for rows that contradict each other.
CONTRADICTION_SHARE = 0.01
# The most steps of ADMM, and of the projection. Higher solves harder programs, and fails later.
MAX_STEPS = 2000
# Their steps when residuals may not be read. Higher is slower and more exact.
FIXED_STEPS = 20

# ADMM.

# The first penalty, as a multiple of the mean leak. Higher meets constraints sooner, and the
# objective later.
FIRST_PENALTY = 10
# The steps between changes of the penalty. Higher builds fewer preconditioners, and adapts later.
STEPS_PER_PENALTY = 5
# The relative residual of each step's linear solve. Lower takes fewer steps, each of them slower.
ADMM_SOLVE_TOL = 0.03
# Relative residuals below this count as balanced. Higher stops adapting the penalty sooner.
RESIDUAL_FLOOR = 1e-7
# The least and greatest factor of one change of the penalty. Wider adapts sooner, and may oscillate.
PENALTY_FACTOR_RANGE = (0.2, 5)
# A factor within this of 1 is not applied. Higher leaves the penalty alone more often.
PENALTY_DEAD_ZONE = 0.5
# The least and greatest penalty, in units of edge weight. Wider allows worse conditioned solves.
PENALTY_RANGE = (1e-9, 1e3)

# Rounding to k regions.

# k-means finds this times (k + 1) clusters to merge. Higher leaves more to the graph, and is slower.
CLUSTERS_PER_REGION = 4
# Its restarts. Higher depends less on the seed, and is slower.
KMEANS_RESTARTS = 2
