"""The policy that is trained when the user brings no model."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from psotrain._scoring.task import Environment, Task
from psotrain._seeding import seeded

DEFAULT_HIDDEN = (16,)


def default_policy(
    environment: Environment, hidden: Sequence[int] = DEFAULT_HIDDEN, seed: int = 0
) -> nn.Sequential:
    """Linear layers with tanh between them, from the observations to the action scores."""
    task = Task(environment)
    shape = task.observation_space.shape
    layers: list[nn.Module] = [] if len(shape) == 1 else [nn.Flatten()]
    with seeded(seed % 2**63):
        for inputs, outputs in pairwise([math.prod(shape), *hidden, task.outputs]):
            layers += [nn.Linear(inputs, outputs), nn.Tanh()]
    return nn.Sequential(*layers[:-1])
