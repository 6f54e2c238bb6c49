"""A local search of SciPy's from the swarm's answer."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from psotrain._run.objective import Objective
from psotrain._run.result import Result
from psotrain._swarm.constraints import on_host
from psotrain._swarm.problem import Problem

_CALLS_PER_DIMENSION = 200
#: COBYQA gets the most from each call, but thinks for milliseconds between two.
_MODELLED_UP_TO = 300
#: As a share of half the starting range.
_FIRST_STEP = 0.02


class _Spent(Exception):
    pass


class Polish:
    """`budget` is the `max_evaluations` of a run, of which the swarm must leave `reserve`."""

    def __init__(self, objective: Objective, problem: Problem, budget: int | None) -> None:
        self._objective, self._problem, self._budget = objective, problem, budget
        self._free = problem.continuous()
        if problem.noisy:
            raise ValueError("polish=True cannot go with noisy=True: it would follow the noise")
        if not self._free.any():
            raise ValueError("polish=True needs a dimension that is not an integer or a choice")
        self._most = _CALLS_PER_DIMENSION * int(self._free.sum())
        self.reserve = min(self._most, (budget or 0) // 4)

    def __call__(self, results: list[Result]) -> list[Result]:
        polished = list(results)
        for run, result in enumerate(results):
            if result.stop_reason in ("target_loss", "interrupted"):
                continue
            calls = min(self._most, (self._budget or math.inf) - result.evaluations)
            descent = _Descent(self._objective, self._problem, run, result, int(calls))
            try:
                with suppress(_Spent):
                    descent.go()
            except KeyboardInterrupt:
                descent.best = replace(descent.best, stop_reason="interrupted")
            polished[run] = replace(descent.best, evaluations=int(self._objective.evaluations[run]))
            if descent.best.stop_reason == "interrupted":
                break
        return polished


class _Descent:
    """SciPy sees steps from the start, along the continuous dimensions, in units of their scale."""

    def __init__(
        self, objective: Objective, problem: Problem, run: int, start: Result, calls: int
    ) -> None:
        self._objective, self._problem, self._calls = objective, problem, calls
        self._active, self._free = np.arange(problem.runs) == run, problem.continuous()
        self._sign = -1 if problem.settings.maximize else 1
        self.best, self._lowest = start, self._sign * start.loss
        space = problem.space
        rows = on_host(torch.stack([start.position, space.scale, space.low, space.high]))
        self._start, self._scale = rows[0], rows[1, self._free]
        self._walls = (rows[2:] - self._start)[:, self._free] / self._scale

    def go(self) -> None:
        from scipy import optimize

        count, precision = len(self._scale), torch.finfo(self.best.position.dtype).eps
        options: dict[str, Any]
        if self._problem.constraints is None and 2 * count + 1 < self._calls <= _MODELLED_UP_TO:
            method = "COBYQA"
            options = {"initial_tr_radius": _FIRST_STEP, "final_tr_radius": precision**0.75}
        else:
            method = "Nelder-Mead"
            steps = np.where(self._walls[1] < _FIRST_STEP, -_FIRST_STEP, _FIRST_STEP)
            options = {"initial_simplex": np.vstack([np.zeros(count), np.diag(steps)])}
            options |= {"xatol": precision**0.75, "fatol": math.inf, "adaptive": count > 2}
        bounds = optimize.Bounds(*self._walls)
        optimize.minimize(self._cost, np.zeros(count), (), method, bounds=bounds, options=options)

    def _cost(self, steps: np.ndarray) -> float:
        if self._calls <= 0:
            raise _Spent
        self._calls -= 1
        problem, moved = self._problem, self._start.copy()
        moved[self._free] += steps * self._scale
        point = problem.settle(torch.from_numpy(moved).to(self.best.position))
        losses = self._objective.score(point.expand(problem.runs, 1, -1), self._active)
        cost = problem.method.to_cost(losses)[self._active.argmax(), 0]
        if float(cost) < self._lowest and math.isfinite(real := float(problem.real_cost(cost))):
            self.best, self._lowest = (
                replace(self.best, position=point, loss=self._sign * real),
                real,
            )
        return min(float(cost), 1e300)
