"""The tuned numbers of `segsalsa` and its layer."""

# The model.

# λ, the cost of a border in nats a pixel. Higher gives smoother regions, and loses small ones.
WEIGHT = 2.0
# λ with a guide. It can be higher, because the guide makes borders cheap where they belong.
GUIDED_WEIGHT = 5.0
# The rate at which λ falls, per mean edge strength of the guide. Higher follows fainter edges.
SENSITIVITY = 0.7
# The share of λ that is left across the strongest edges. Lower lets texture fragment a region.
MIN_EDGE_WEIGHT = 0.1
# The σ of the guide's blur, in pixels. Higher ignores more noise, and places edges less exactly.
GUIDE_BLUR = 0.7

# The solver. These change how soon it converges, and not the minimum.

# Over-relaxation (Eckstein and Bertsekas). Higher takes longer steps; anything below 2 converges.
RELAXATION = 1.6
# The penalty on the gradient's split, as a multiple of the penalty on the other two. Higher
# spreads regions sooner, but is slower to honour a lone marked pixel.
STIFFNESS = 4.0
# The ratio of the two residuals at which the penalty is doubled or halved. Lower adapts sooner, but
# each change unsettles the iteration.
IMBALANCE = 4.0
# The steps between two such tests. Fewer adapt sooner, at the same price.
BALANCE_EVERY = 10
# The last step at which the penalty may change. Later adapts for longer, and settles later.
BALANCE_UNTIL = 200
# The first penalty is PENALTY_INTERCEPT + PENALTY_SLOPE · mean λ. Higher meets the constraints
# sooner, and moves the field more slowly.
PENALTY_INTERCEPT = 0.5
PENALTY_SLOPE = 0.4
# The σ of the blur that turns the probabilities into the first field, in pixels. Higher starts with
# less noise, and without thin regions.
INITIAL_BLUR = 2
# From this mean λ, and this many pixels on each side, a solve at half the size gives the start.
# Below either, it costs as many steps as it saves.
COARSE_START_WEIGHT = 4.0
COARSE_START_SIDE = 96
# The factor on `tol` for that solve, and on the first penalty after it.
COARSE_TOL_FACTOR = 2.0
COARSE_PENALTY_FACTOR = 0.5
# In that start: the least likelihood, which bounds the data term's slope where the coarse field is
# wrong, and the share of the field below which a class counts as absent.
COARSE_MIN_LIKELIHOOD = 0.1
COARSE_ABSENT_SHARE = 0.05
# The least share of valid pixels that the stop test allows for. Lower solves a tiny region of
# interest more exactly, in more steps.
MIN_VALID_SHARE = 1e-2

# The layer `nn.SegSALSA`.

# The initial log-odds that the field gives to its class. Higher overrules the network more.
LAYER_CONFIDENCE = 3.0
# The factor on the compressed logits that enter the solver. Higher smooths them less.
LAYER_INPUT_GAIN = 1.5
# The factor on the compressed logits that are added to the output. Higher gives the network a more
# direct gradient, and lets more of its noise through.
LAYER_SKIP_GAIN = 0.5
# The slope of the gate against the network's certainty, from 0 to 1. Higher smooths weak logits more.
LAYER_GATE_SLOPE = 2
