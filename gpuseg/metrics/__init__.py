"""Scores of a prediction against ground truth.

Each takes `(prediction, truth)` for one picture, as tensors or arrays, and returns a float. The
truth may be a list of several people's; the score is then the mean over them. Pixels that are masked, not
`valid` or labelled −1 in either are left out.
"""

from gpuseg.metrics.borders import boundary_f
from gpuseg.metrics.evaluation import Score, evaluate
from gpuseg.metrics.objects import object_f1
from gpuseg.metrics.pixels import accuracy, dice, f1, iou, psnr
from gpuseg.metrics.regions import covering, object_part_f, rand_index, variation_of_information

__all__ = [
    "Score",
    "accuracy",
    "boundary_f",
    "covering",
    "dice",
    "evaluate",
    "f1",
    "iou",
    "object_f1",
    "object_part_f",
    "psnr",
    "rand_index",
    "variation_of_information",
]
