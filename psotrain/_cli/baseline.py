"""Backpropagation with Adam, the yardstick beside which `psotrain train` reports the swarm."""

import copy
import math
import time
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor, nn

_LEARNING_RATE = 0.01
_BATCH_SIZE = 128
_EPOCHS = 30
_FEWEST_STEPS = 1000
_VALIDATIONS = 100


def train_with_adam(
    model: nn.Module,
    loss_fn: nn.Module,
    train: tuple[Tensor, Tensor],
    validation: tuple[Tensor, Tensor] | None,
    *,
    seed: int,
    weight_decay: float,
    max_time: float | None,
) -> tuple[int, float]:
    """Train in place with a cosine schedule, and return the steps and the seconds taken.

    Like the swarm, it decays no bias, keeps the weights that validate best and heeds `max_time`.
    """
    inputs, targets = train
    steps = max(_FEWEST_STEPS, _EPOCHS * math.ceil(len(inputs) / _BATCH_SIZE))
    groups = [
        {"params": [weights], "weight_decay": weight_decay if weights.ndim > 1 else 0.0}
        for weights in model.parameters()
    ]
    optimizer = torch.optim.Adam(groups, _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    best_loss, best_weights = math.inf, None
    started = time.perf_counter()
    for step, rows in enumerate(islice(_batches(len(inputs), seed), steps), start=1):
        optimizer.zero_grad()
        loss_fn(model(inputs[rows]), targets[rows]).backward()
        optimizer.step()
        schedule.step()
        out_of_time = max_time is not None and time.perf_counter() - started >= max_time
        if validation and (out_of_time or step % (steps // _VALIDATIONS) == 0):
            with torch.no_grad():
                loss = float(loss_fn(model(validation[0]), validation[1]))
            if loss < best_loss:
                best_loss, best_weights = loss, copy.deepcopy(model.state_dict())
        if out_of_time:
            break
    if best_weights:
        model.load_state_dict(best_weights)
    return step, time.perf_counter() - started


def _batches(rows: int, seed: int) -> Iterator[Tensor]:
    generator = torch.Generator().manual_seed(seed % 2**63)
    while True:
        # Batches of equal size: a last one of a few rows would give a wild step.
        yield from torch.randperm(rows, generator=generator).chunk(math.ceil(rows / _BATCH_SIZE))
