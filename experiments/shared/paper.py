"""What the reproductions of Eberhart and Kennedy (1995) share: logistic networks as functions."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

XOR_SIZES = (2, 3, 1)
XOR_INPUTS = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
#: The paper's network answers 1 when its inputs are equal.
XOR_TARGETS = torch.tensor([[1.0], [0.0], [0.0], [1.0]])
XOR_CRITERION = 0.02
START = (-4.0, 4.0)
MOST_ITERATIONS = 2000


def count_weights(sizes: Sequence[int]) -> int:
    return sum((inputs + 1) * units for inputs, units in itertools.pairwise(sizes))


def outputs(weights: Tensor, sizes: Sequence[int], inputs: Tensor) -> Tensor:
    """What logistic networks (n, weights) answer to `inputs`, (rows, outputs, n)."""
    # With the networks as the last axis, even the smallest layer is a long vector operation.
    rest, signal = weights.T.contiguous(), inputs[:, :, None]
    for fan_in, units in itertools.pairwise(sizes):
        layer, rest = rest.tensor_split([(fan_in + 1) * units])
        *incoming, total = layer.view(fan_in + 1, units, -1)
        for source, weight in enumerate(incoming):
            total = torch.addcmul(total, signal[:, source, None], weight)
        signal = total.sigmoid()
    return signal


def squared_error(answers: Tensor, targets: Tensor) -> Tensor:
    """The mean over rows and output units, for each network."""
    return (answers - targets[:, :, None]).square().mean((0, 1))


def xor_error(weights: Tensor) -> Tensor:
    return squared_error(outputs(weights, XOR_SIZES, XOR_INPUTS), XOR_TARGETS)
