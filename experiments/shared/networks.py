"""The networks that the accuracy and speed experiments train."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Sign(nn.Module):
    """Its gradient is 0, unless `straight_through` lends it that of a clipped identity."""

    def __init__(self, straight_through: bool = False) -> None:
        super().__init__()
        self.straight_through = straight_through

    def forward(self, x: Tensor) -> Tensor:
        if not (self.straight_through and torch.is_grad_enabled()):
            return x.sign()
        clipped = x.clamp(-1, 1)
        return clipped + (x.sign() - clipped).detach()


def dense(sizes: Sequence[int], activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Module:
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def convolutional() -> nn.Module:
    """For the 8 x 8 digits, given as rows of 64."""
    return nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        *(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64, 10)),
    )
