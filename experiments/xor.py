"""XOR with a 2-3-1 tanh network: the default swarm beside backpropagation.

./run experiment xor

The four patterns are all there is, so they are the test rows too.
"""

import torch
from torch import nn

from experiments import _paper
from experiments._backpropagation import Task, compare
from experiments._networks import dense


def task(seed: int) -> Task:
    torch.manual_seed(seed)
    patterns = _paper.XOR_INPUTS, 1 - _paper.XOR_TARGETS
    return Task(dense(_paper.XOR_SIZES, nn.Tanh), nn.BCEWithLogitsLoss(), patterns, patterns)


if __name__ == "__main__":
    compare("xor", task, enough=100)
