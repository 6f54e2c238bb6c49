"""Train for a fixed time, and copy the weights on the way so that a curve costs no time."""

from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from experiments.shared.datasets import Pair
from experiments.shared.peers import LossFunction, Stepper
from psotrain import PSOTrainer, Result

_COPIES = 20

#: Seconds, and the weights at that time.
Trail = list[tuple[float, Tensor]]


def _is_due(trail: Trail, spent: float, seconds: float) -> bool:
    return spent > seconds * ((len(trail) + 1) / _COPIES) ** 2


def swarm(model: nn.Module, loss_fn: LossFunction, data: Pair, seconds: float, seed: int) -> Trail:
    trail: Trail = []

    def note(result: Result) -> None:
        if _is_due(trail, spent := result.history["time"][-1], seconds):
            trail.append((spent, result.position))

    start, trainer = perf_counter(), PSOTrainer(model, loss_fn, seed=seed)
    result = trainer.fit(*data, max_time=seconds, callbacks=[note], progress=False)
    return [*trail, (perf_counter() - start, result.position)]


class Peer(NamedTuple):
    """Another trainer: `build(model, loss_fn, *settings)`, fed shuffled batches of `rows`."""

    build: Callable[..., Stepper]
    settings: tuple[float, ...]
    rows: int

    def __str__(self) -> str:
        return f"{self.settings}, batch {self.rows}"

    def __call__(
        self, model: nn.Module, loss_fn: LossFunction, data: Pair, seconds: float, seed: int
    ) -> Trail:
        torch.manual_seed(seed)
        stepper, (X, y) = self.build(model, loss_fn, *self.settings), data
        trail: Trail = []
        start = perf_counter()
        while True:
            for rows in torch.randperm(len(X)).split(self.rows)[: max(1, len(X) // self.rows)]:
                stepper.step(X.index_select(0, rows), y.index_select(0, rows))
                spent = perf_counter() - start
                if _is_due(trail, spent, seconds) or spent >= seconds:
                    stepper.settle()
                    trail.append((spent, parameters_to_vector(model.parameters()).detach()))
                if spent >= seconds:
                    return trail
