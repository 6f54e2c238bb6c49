"""A swarm joined to a model. It lasts across calls of `fit` and `step`."""

import math
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from psotrain._cluster.remote import RemoteModelScorer
from psotrain._data.batch import Batch
from psotrain._data.convert import count_rows, fingerprint
from psotrain._data.sources import Draw, new_order
from psotrain._run.step import offer
from psotrain._scoring.model import Choice, ModelScorer
from psotrain._settings.swarm import Settings
from psotrain._swarm.methods import (
    Method,
    build_for_weights,
    check_state,
    method_for_weights,
    method_state,
    restore_for_weights,
)


class Training:
    def __init__(
        self, model: nn.Module, loss_fn: Callable[..., Any], decay: float, given: Settings
    ) -> None:
        self.given = given
        self.sign = -1 if given.maximize else 1
        self.scorer = ModelScorer(model, loss_fn, self.sign * decay)
        self.weights = self.scorer.weights
        self.method: Method | None = None
        self.settings = given
        self.order = new_order(given.seed)
        #: The weights last put in the model, and their cost on the data last trained on.
        self.held, self.held_cost = self.weights.read(), math.inf
        self._trained_on: int | None = None
        self._loaded: int | None = None
        self._remote: RemoteModelScorer | None = None

    @property
    def per_unit(self) -> bool:
        return self.method is not None and self.method.blocks is not None

    @property
    def choice(self) -> Choice | None:
        return self.scorer.choice(self.per_unit)

    def look_afresh(self) -> None:
        self.scorer.forget()
        self._loaded = None

    def load(self, draw: Draw, key: int | None) -> None:
        """Make `draw` the batch to score. `key` is its fingerprint, if it may come again."""
        if key is not None and key == self._loaded and not self.scorer.draws_random:
            return
        self._loaded = None
        seed = self.order["seed"] + (self.method.iteration if self.method else 0)
        self.scorer.load(draw.batch, seed)
        if self.given.backend == "ray":
            if self._remote is None:
                self._remote = RemoteModelScorer(self.scorer, self.given.workers)
                self._close = weakref.finalize(self, self._remote.pool.close)
            self._remote.load(draw.table or draw.batch, draw.rows, seed)
        self._loaded = key

    def load_checked(self, batch: Batch) -> int:
        if (key := fingerprint(batch)) != self._loaded:
            count_rows(batch)
        self.load(Draw(batch), key)
        return key

    def release_workers(self) -> None:
        if self._remote is not None:
            self._close()
            self._remote = self._loaded = None

    def score(self, positions: Tensor) -> Tensor:
        return (self._remote or self.scorer).score(positions)

    def ready(self) -> Method:
        """The method, built for the loaded batch; anew if the user has changed the weights."""
        present = self.weights.read()
        if (present.dtype, present.device) != (self.weights.dtype, self.weights.device):
            raise ValueError("the model's dtype or device has changed; make a new PSOTrainer")
        if self.method is None or not torch.equal(present, self.held):
            name = method_for_weights(self.given, self.weights.count)
            # A sub-swarm per unit would call a loss that cannot be batched far too often.
            split = name == "cooperative" and not self.scorer.loss.obstacle
            blocks = self.scorer.unit_blocks() if split else None
            self.method, self.settings = build_for_weights(
                name, self.given, present, self.weights.scale(), blocks
            )
            self.held, self.held_cost, self._trained_on = present, math.inf, None
        return self.method

    def iterate(self, method: Method, key: int | None, progress: float | None) -> bool:
        """One iteration on the loaded batch. Returns whether that differs from the last one."""
        changed = key is None or key != self._trained_on or self.scorer.draws_random
        if method.blocks is None:
            method.iterate(lambda points: self.score(points[0]).unsqueeze(0), changed, progress)
        else:
            method.iterate(self._remote or self.scorer, changed, progress)
        self._trained_on = key
        return changed

    def to_cost(self, loss: Tensor) -> float:
        value = self.sign * float(loss)
        return value if math.isfinite(value) else math.inf

    def step(self, batch: Batch) -> float:
        key = self.load_checked(batch)
        method = self.ready()
        first = not method.iteration
        if first and method.start is not None and method.name != "classic":
            start = method.snap(method.start)
            self.publish(start, self.to_cost(self.score(start[None])))
        # On new data the swarm's answer always stands, or a lucky batch could pin the weights.
        if self.iterate(method, key, None) and not first:
            self.held_cost = math.inf
        if better := offer(method, self.score, self.held_cost):
            self.publish(*better)
        return self.sign * self.held_cost

    def publish(self, position: Tensor, cost: float) -> None:
        self.weights.write(position)
        self.held = self.weights.read() if self.weights.aliased else position
        self.held_cost = cost

    def state_dict(self) -> dict[str, Any]:
        changed_by_user = not torch.equal(self.weights.read(), self.held)
        return {
            **method_state(None if changed_by_user else self.method),
            "weights": self.weights.read(),
            "weights_cost": self.held_cost,
            "data": self._trained_on,
            "order": dict(self.order),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, self.given.method, "order")
        position = state["weights"].to(self.weights.device, self.weights.dtype, copy=True)
        if len(position) != self.weights.count:
            raise ValueError(
                f"the saved state has {len(position):,} weights, and this model has "
                f"{self.weights.count:,}"
            )
        self.method, self.settings = restore_for_weights(
            state, self.given, position, self.weights.scale()
        )
        self.order, self._trained_on = dict(state["order"]), state["data"]
        self.publish(position, state["weights_cost"])
