"""Scores of a prediction against a truth.

Each takes `(prediction, truth)` for one picture, as tensors or arrays, and returns a float. The
truth may be a list of several people's; the score is then the mean over them.
"""

from gpuseg.metrics.pixels import accuracy, dice, f1, iou, psnr

__all__ = ["accuracy", "dice", "f1", "iou", "psnr"]
