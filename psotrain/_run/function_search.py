"""The search behind `minimize`: independent runs on a fixed function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain._run.search import DefaultStop, Report, to_numpy
from psotrain._settings.swarm import Settings
from psotrain._swarm.methods import Method, check_state, method_state


class FunctionSearch:
    # A function may start many powers of ten above its minimum.
    default_stop = DefaultStop(patience=2000, iterations=10_000, gain_floor=1e-9)
    validates = False

    def __init__(
        self, score: Callable[[Tensor], Tensor], method: Method, settings: Settings
    ) -> None:
        self._score, self.method, self.settings = score, method, settings
        self._best = method.best()[0]
        self.runs = len(self._best)
        self._cost = torch.full((self.runs, 1), torch.inf, device=self._best.device)
        self._active = np.ones(self.runs, dtype=bool)
        self.evaluations = np.zeros(self.runs, dtype=np.int64)

    def _score_active(self, points: Tensor) -> Tensor:
        """Runs that have ended are not scored, and so find nothing new."""
        self.evaluations += self._active * points.shape[1]
        if self._active.all():
            return self._score(points.flatten(0, 1)).view(points.shape[:2])
        rows = torch.from_numpy(self._active).to(points.device)
        scored = self._score(points[rows].flatten(0, 1)).view(-1, points.shape[1])
        losses = scored.new_full(points.shape[:2], torch.nan)
        losses[rows] = scored
        return losses

    def most_evaluations(self) -> int:
        return self.method.most_evaluations(False) + (self.method.name != "classic")

    def advance(self, progress: float | None, active: np.ndarray) -> Report:
        self._active = active.copy()
        self.method.iterate(self._score_active, False, progress)
        self._best, self._cost = self._kept(*self.method.best())
        return Report(to_numpy(self._cost[:, 0]))

    def _kept(self, position: Tensor, cost: Tensor | None) -> tuple[Tensor, Tensor]:
        if cost is not None:
            return position, cost
        cost = self.method.to_cost(self._score_active(position))
        better = (cost < self._cost).unsqueeze(2)
        return torch.where(better, position, self._best), torch.minimum(cost, self._cost)

    def publish(self) -> Tensor:
        return self._best[:, 0]

    def conclude(self) -> tuple[Tensor, np.ndarray]:
        best, cost = (self._best, self._cost)
        if not self.method.iteration:
            best, cost = self._kept(best, None)
        return best[:, 0], to_numpy(cost[:, 0])

    def state_dict(self) -> dict[str, Any]:
        return {**method_state(self.method), "best": self._best.clone(), "cost": self._cost.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, self.method.name, "best")
        self.method.load_state_dict(state)
        self._best, self._cost = state["best"].to(self._best), state["cost"].to(self._best.device)
