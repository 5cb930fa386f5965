"""The tuned numbers of graphs and their solvers."""

# Affinities

# How far apart joined pixels may be, in pixels. Larger bridges thin lines, and costs more edges.
RADIUS = 1.5
# Multiplies d² / mean d² in an affinity's exponent. Higher makes weaker edges count as borders.
SHARPNESS = 2.0
# The least weight, where the greatest is 1. Higher converges sooner, and leaks more across borders.
FLOOR = 1e-4
# The radius of `contour_graph`, in pixels. Larger closes wider breaks in a contour, at more edges.
CONTOUR_RADIUS = 5.0
# The same, for the graph that a method builds from its `boundaries=`.
METHOD_CONTOUR_RADIUS = 3
# The share of the strongest boundary that cuts a weight to 1 / e. Lower lets faint contours cut.
CONTOUR_SCALE = 0.12
# The principal components that coarse features are cut to. More tell more apart, and cost memory.
COARSE_FEATURE_COMPONENTS = 8

# Linear systems

# The most CG steps of a solve that tests its residual. More lets harder systems converge.
MAX_CG_STEPS = 1000
# The CG steps of a solve that may not read its residual. More are slower and more exact.
FIXED_CG_STEPS = 20
# The share of a full Jacobi step that multigrid takes. Near 1, the finest error is not damped.
JACOBI_DAMPING = 0.8
# Multiplies the coarse correction, which aggregation makes too small. Too high overshoots.
COARSE_OVERCORRECTION = 1.5
# The most nodes that are solved densely. More saves levels, and costs a larger inverse.
COARSEST_NODES = 128
# Up to this many edges one kernel does a whole solve. Higher saves launches, and uses fewer cores.
SINGLE_KERNEL_EDGES = 1 << 18

# Eigenvectors

# Vectors beyond those asked for. More keep close eigenvalues from slowing LOBPCG, at dearer steps.
GUARD_VECTORS = 2
# CG steps that precondition a general graph. More make each LOBPCG step dearer, and save steps.
PRECONDITIONER_CG_STEPS = 15
# The loosest relative residual of the solve for a gradient. Lower is slower and more exact.
GRADIENT_TOL = 1e-3
# Eigenvalues this close, relatively, count as equal. Higher damps more of their vectors' gradient.
DEGENERACY_TOL = 1e-4
