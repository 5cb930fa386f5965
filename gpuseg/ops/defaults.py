"""The tuned numbers of the building blocks."""

# The points on which k-means tries its restarts, at the least and for each cluster. More choose better.
KMEANS_SAMPLE = 4096
KMEANS_SAMPLE_PER_CLUSTER = 32
# The points far from the sample's seeds that join it, so that a small, distinct object is not missed.
KMEANS_OUTLIERS = 256
# Lloyd's iteration stops when no centre moves by this share of the points' distance to theirs.
# Lower is more exact, and slower.
KMEANS_TOL = 2e-2
# The same where it need only tell the best restart.
KMEANS_ROUGH_TOL = 6e-2
# Its most steps, and those that it takes where the host may not read whether the centres rest.
KMEANS_MAX_STEPS = 100
KMEANS_BLIND_STEPS = 20
# The steps of soft k-means. More settle the centres, and cost memory in the backward pass.
SOFT_KMEANS_STEPS = 8
# In points: the weight of a soft cluster's old centre, which holds an empty one in place.
SOFT_KMEANS_INERTIA = 1e-3

# Unless a size is given, a small object has fewer pixels than this, and than this share of the
# picture. Higher gives cleaner regions, and loses detail.
SMALL_OBJECT_PIXELS = 10
SMALL_OBJECT_SHARE = 1e-3
# It stays if it is this far from its neighbours, as a share of the way between the farthest centres.
# Lower keeps more.
DISTINCT_OBJECT = 0.65

# An island of valid pixels is tiny below this share of them. Higher spends fewer eigenvectors on islands.
TINY_ISLAND_SHARE = 0.005
# With no marker, a component stays if it is over one part in this many of the largest.
LARGEST_COMPONENT_PARTS = 10

# The cells of the grid on which distances from marks are taken. More are more exact, and slower.
DISTANCE_CELLS = 1 << 14

# Per squared cell: how fast a cell's weight falls with its distance, in joint bilateral upsampling.
# Higher is sharper, and blockier.
UPSAMPLING_FALLOFF = 1.5
# In usual squared differences between neighbours: colours nearer than this count as alike. The CPU's
# kernel has the same number.
UPSAMPLING_ALIKE = 0.2
# In the same unit, what a squared cell of distance costs a label. Higher follows the colours less.
LABEL_DISTANCE_COST = 8.0

# The power by which a pixel's neighbours spread outwards in a mean-field step. Higher puts more near it.
SPIRAL_POWER = 0.9

# The EM steps of a Gaussian mixture. More fit better, and take longer.
MIXTURE_STEPS = 6
# In squared units of the features: what is added to each variance. Higher gives broader components.
MIXTURE_RIDGE = 3e-4
