"""The tuned numbers of the priors. `benchmarks/fit/objects.py` fits `OBJECTS` and `SALIENCY`."""

from typing import NamedTuple

# Colour models.

# The pixels that each mixture is fitted to. Higher is steadier and slower.
MIXTURE_SAMPLES = 2000
# The Gaussians in each mixture. Higher models more colours, and generalises less from few marks.
MIXTURE_COMPONENTS = 5
# The most channels that are modelled. Higher uses more of a spectrum, at a quadratic cost.
MAX_CHANNELS = 4
# Log-likelihood ratios are clipped to this, in nats. Higher lets an odd colour overrule the graph.
LOG_RATIO_LIMIT = 9
# The log-likelihood ratio at which the unary term is tanh(1), in nats. Higher trusts colours less.
LOG_RATIO_SCALE = 6

# The nearest-neighbour prior.

# The seeds that each pixel is compared with. Higher misses fewer colours, and is slower.
NEAREST_SAMPLES = 256
# Affinity falls by this power of e at a squared distance of the picture's variance. Higher gives
# fewer pixels a prior.
NEAREST_SHARPNESS = 20

# A backbone's tokens.

# The leak of a marked token, as a multiple of its degree. Higher holds it nearer to its mark.
MARK_LEAK = 10
# The leak of every token, likewise. Higher draws tokens far from any mark towards 0.
LEAST_LEAK = 1e-5
# The weight of a token without valid pixels, beside 1 for a full one. Higher lets marks spread
# further across missing data.
EMPTY_TOKEN_WEIGHT = 1e-3
# The share of marked tokens at which `ObjectPrior.clearance` doubles. Higher goes on adding faint
# parts to the object when more is marked.
FEW_MARKS = 0.08
# The clearance where no marks bound it, in the background's deviations. It is so high that it
# matters only for a background that is all alike.
UNMARKED_CLEARANCE = 99.0
# The threshold never falls below this share of Otsu's. Lower adds fainter parts to the object.
LEAST_THRESHOLD_SHARE = 0.5
# The tokens' field is clipped to this, where each side's mean is ±1. Higher lets the surest tokens
# overrule colours more.
FIELD_LIMIT = 1.5
# The σ of the blob that an object is sought in, as a share of its box. Higher fills more of the box.
BOX_SPREAD = 0.25
# A token is compared with this many of the most similar border tokens. Higher is misled less by an
# object that touches the border, and more by rare parts of the background.
BORDER_NEIGHBORS = 4
# The size of field from which a salient token serves as a mark. Higher gives fewer, surer marks.
SURE_FIELD = 0.9
# The regressions, each on the labels of the last. Higher depends less on the first guess.
REGRESSIONS = 4
# The power iterations for the top eigenvalue, which scales the ridge. Higher is more exact.
POWER_STEPS = 8
# The field above which a pixel is taken to be of the object, for the first colour models. Higher
# gives a purer sample that misses more of its colours.
OBJECT_LEVEL = 0.5
# The share of the subject's field beside that of strokes that wholly agree with it, and the power of
# their agreement by which it falls. Higher adds more unmarked parts; and is misled less often.
SUBJECT_SHARE = 0.5
AGREEMENT_POWER = 3


class ObjectPrior(NamedTuple):
    """How tokens become a prior. Weights have no unit.

    Attributes:
        earlier_layer: The weight of the layer before the last, beside 1 for the last. Higher
            compares tokens more by appearance.
        temperature: Tokens are linked by exp((cos − 1) / this). Higher links less similar ones.
        distant_link: The weight of a link between any two tokens, to which adjacent ones add 1.
            Higher spreads marks to similar things elsewhere.
        token_weight: The weight of the tokens' field in the prior. Higher follows the backbone more.
        color_weight: That of the colours' log-likelihood ratio. Higher follows colours more.
        learning_rate: The share of the field that follows the cut from round to round. Higher
            corrects the backbone more, and repeats the cut's errors more.
        strength: The prior's strength, beside that of a cut without a backbone. Higher follows the
            graph less.
        border_leak: The leak from unmarked tokens on the picture's border to the background, as a
            share of their degree. Higher loses more of an object that touches the border.
        doubt: The field is damped within this of 0, where a token holds both object and
            background. Higher leaves a wider band to the colours.
        clearance: The threshold lies at most this many of the background's deviations above the
            background. Lower adds fainter parts to the object.
    """

    earlier_layer: float
    temperature: float
    distant_link: float
    token_weight: float
    color_weight: float
    learning_rate: float
    strength: float
    border_leak: float
    doubt: float
    clearance: float


class Saliency(NamedTuple):
    """How the main object is found.

    Attributes:
        spread: The σ of the blob that it is sought in, as a share of the picture's height and
            width. Higher finds objects further from the middle.
        ridge: The regression's ridge, as a share of the tokens' top eigenvalue. Higher uses only
            their strongest components.
        background_weight: The weight of tokens that are taken for background, beside 1 for the
            others. Higher rejects more of what resembles them.
        level: The threshold, as a multiple of Otsu's. Higher gives a smaller object.
        novelty: The power of a token's distance from those of the border, in the first guess.
            Higher favours the most unusual tokens over the most central.
    """

    spread: float
    ridge: float
    background_weight: float
    level: float
    novelty: float


class Subject(NamedTuple):
    """The weight of each hypothesis in the subject's field. A higher `bias` keeps more doubtful parts."""

    probe: float
    centered_probe: float
    salient: float
    not_salient: float
    bias: float


SUBJECT = Subject(probe=1.5, centered_probe=0.5, salient=0.75, not_salient=0.25, bias=0.15)
OBJECTS = ObjectPrior(
    earlier_layer=1.1,
    temperature=0.1,
    distant_link=0.077,
    token_weight=1.5,
    color_weight=0.5,
    learning_rate=0.4,
    strength=1.0,
    border_leak=0.02,
    doubt=0.3,
    clearance=5.0,
)
SALIENCY = Saliency(
    spread=0.2,
    ridge=0.33,
    background_weight=3.0,
    level=1.0,
    novelty=5.5,
)
