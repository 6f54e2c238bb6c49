"""The swarm of one parameter group of the optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from psotrain._base.weights import Weights
from psotrain._run.step import SAME_LOSS, offer
from psotrain._settings.swarm import Settings
from psotrain._swarm.methods import (
    Method,
    build_for_weights,
    check_state,
    method_for_weights,
    method_state,
    restore_for_weights,
)


class GroupSwarm:
    def __init__(self, saved: dict[str, Any] | None = None) -> None:
        self._method: Method | None = None
        self._given = Settings()
        self._held: Tensor | None = None
        self._held_cost = math.inf
        if saved is not None:
            check_state(saved, "auto", "weights_cost")
            self._held, self._held_cost = saved["weights"], saved["weights_cost"]
        #: A state that waits for the next step, when the weights and settings are at hand.
        self._saved = saved

    def ready(self, weights: Weights, given: Settings, total: int) -> Method:
        """The method; built anew if the weights were changed from outside."""
        present = weights.read()
        if self._method is not None and given != self._given:
            self._saved = method_state(self._method)
        if self._held is None or not torch.equal(present, self._held.to(present)):
            fresh = given if self._method is None else given.given(seed=self._method.random.seed())
            name = method_for_weights(given, total)
            self._method, _ = build_for_weights(name, fresh, present, weights.scale(), None)
            self._held, self._held_cost = present, math.inf
        elif self._saved is not None:
            check_state(self._saved, given.method, "method")
            self._method, _ = restore_for_weights(self._saved, given, present, weights.scale())
        self._saved, self._given = None, given
        assert self._method is not None
        return self._method

    def step(self, weights: Weights, score: Callable[[Tensor], Tensor], cost: float) -> float:
        """One iteration from weights whose cost is `cost`. Returns the cost after it."""
        method = self._method
        assert method is not None
        first = not method.iteration
        changed = not math.isclose(cost, self._held_cost, rel_tol=SAME_LOSS)
        method.iterate(lambda points: score(points[0])[None], changed)
        keeps_present = method.start is not None if first else not changed
        if better := offer(method, score, cost if keeps_present else math.inf):
            weights.write(weights.settled(better[0]))
            self._held, cost = weights.read(), better[1]
        self._held_cost = cost
        return cost

    def state_dict(self) -> dict[str, Any]:
        if self._saved is not None:
            return self._saved
        held = None if self._held is None else self._held.clone()
        return method_state(self._method) | {"weights": held, "weights_cost": self._held_cost}
