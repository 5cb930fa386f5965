"""Every layer, as a module of one batch of pictures."""

import torch

from gpuseg import nn


class Guided(torch.nn.Module):
    """Gives a layer its second input, made from the first."""

    def __init__(self, layer, second):
        super().__init__()
        self.layer, self.second = layer, second

    def forward(self, image):
        return self.layer(image, self.second(image))


def _prior(image):
    return (3 * image[:, :1] - 1.4).sigmoid()


LAYERS = {
    "Smooth": lambda steps, **options: nn.Smooth(steps, **options),
    "SaT": lambda steps, **options: nn.SaT(2, steps, **options),
    "SegSALSA": lambda steps, **options: nn.SegSALSA(steps, **options),
    "SegSALSA:guided": lambda steps, **options: Guided(nn.SegSALSA(steps, **options), torch.sin),
    "Refine": lambda steps, **options: Guided(nn.Refine(steps, **options), torch.sin),
    "DNCut": lambda steps, **options: Guided(nn.DNCut(steps, **options), _prior),
    "PFE": lambda steps, **options: nn.PFE(2, steps, **options),
    "SparseDecomposition": lambda steps, **options: nn.SparseDecomposition(
        steps, block=4, atoms=3, learn_basis=True, **options
    ),
}


class Scored(torch.nn.Module):
    """Gives a loss its inputs. The picture is fixed, since it gets no gradient."""

    def __init__(self, loss):
        super().__init__()
        self.loss = loss

    def forward(self, image):
        rows = torch.arange(image.shape[2])[:, None].expand(image.shape[2:])
        picture = (rows > 5).to(image.dtype).expand(image.shape)
        if not isinstance(self.loss, nn.ScribbleLoss):
            return self.loss(4 * image, picture)
        return self.loss(4 * image, picture, 0 * rows[None])


LOSSES = {
    name: lambda steps, name=name, **options: Scored(getattr(nn, name)())
    for name in ("ScribbleLoss", "NormalizedCutLoss", "PottsLoss")
}
