import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio
from sklearn.metrics import accuracy_score, f1_score, jaccard_score

from gpuseg import InputError, metrics
from tests.scenes import rand


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (metrics.dice, f1_score),
        (metrics.f1, f1_score),
        (metrics.iou, jaccard_score),
        (metrics.accuracy, accuracy_score),
    ],
)
def test_against_scikit_learn_with_one_truth_and_with_two(ours, theirs):
    guess, *references = (rand(200, seed=seed) > 0.6 for seed in range(3))
    assert ours(guess, references[0].numpy()) == pytest.approx(theirs(references[0], guess))
    assert ours(guess, references) == pytest.approx(sum(theirs(t, guess) for t in references) / 2)


def test_psnr_is_scikit_images():
    first, second = ((rand(9, 9, seed=seed) * 255).to(torch.uint8).numpy() for seed in (0, 1))
    assert metrics.psnr(first, second) == pytest.approx(peak_signal_noise_ratio(first, second))


def test_empty_masks_agree_and_shapes_must_match():
    assert metrics.dice(torch.zeros(3), torch.zeros(3)) == 1
    with pytest.raises(InputError, match="shape"):
        metrics.iou(torch.zeros(3, 1), torch.zeros(3))
