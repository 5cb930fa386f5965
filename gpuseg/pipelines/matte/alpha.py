"""The stages of `matte` that find the opacity."""

from torch import Tensor
from torch.nn import functional

from gpuseg.methods.matting.solve import Matte, Settings, Trimap, solve
from gpuseg.ops import nodata, resize
from gpuseg.ops.color import leading_components
from gpuseg.pipelines.matte import defaults


def three_channels(image: Tensor) -> Tensor:
    """The matting Laplacian takes three: the leading components of more, or fewer and zeros."""
    colors = leading_components(image, 3)
    return functional.pad(colors, (0, 0, 0, 0, 0, 3 - colors.shape[1]))


def coarse_to_fine(colors: Tensor, trimap: Trimap, settings: Settings) -> Matte:
    """Closed-form matting, whose guess is the result at half the size."""
    height, width = colors.shape[2:]
    if min(height, width) < 2 * defaults.COARSEST_SIDE:
        guess = nodata.filled(trimap.foreground.to(colors), trimap.known)
    else:
        coarse = coarse_to_fine(resize.halve(colors), _halved(trimap, colors), settings).alpha
        doubled = resize.linear(coarse, [2 * side for side in coarse.shape[2:]])
        guess = doubled[..., :height, :width]
    return solve(colors, trimap, guess, settings)


def clear_haze(alpha: Tensor) -> Tensor:
    """Draw values near 0 and 1 to them, since the model leaves a faint haze where there is none."""
    distance = alpha.minimum(1 - alpha)
    shrunk = distance * (distance / defaults.HAZE).clamp(max=1) ** 2
    return shrunk.where(alpha < 0.5, 1 - shrunk)


def _halved(trimap: Trimap, like: Tensor) -> Trimap:
    foreground = resize.halve(trimap.foreground.to(like))
    background = resize.halve(trimap.background.to(like))
    return Trimap(
        foreground=(foreground > defaults.KNOWN_SHARE) & (background == 0),
        background=(background > defaults.KNOWN_SHARE) & (foreground == 0),
    )
