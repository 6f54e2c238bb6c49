"""The cooperative method: sub-swarms that each own a part of one shared context.

docs/algorithms.md states the rule.
"""

import functools
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from psotrain._settings.swarm import Settings
from psotrain._swarm.classic import Classic, Score
from psotrain._swarm.random import Random
from psotrain._swarm.space import Space
from psotrain._swarm.turbulence import Damping, fit_damping

#: The answer is a running mean of the context over about this share of the run, at its end.
_AVERAGED_SHARE = 0.1
_REFIT_EVERY = 100


def fading(level: float, after: float) -> Any:
    """Turbulence that falls as 1/sqrt(iteration), and so needs no end of the run to aim at."""
    return functools.partial(_fade, level, after)


def _fade(level: float, after: float, iteration: int) -> float:
    return level * (1 + iteration / after) ** -0.5


# The rate is the context's step as a share of the swarm's spread. From about 0.4 on, the steps
# widen the swarm faster than its pulls draw it together.
ONE_BLOCK = Settings(
    particles=32, inertia=0.1, cognitive=0.3, social=2.0, turbulence=fading(0.25, 100), rate=0.17
)
PER_UNIT = replace(ONE_BLOCK, particles=12, turbulence=fading(0.5, 250), rate=0.09)


class PartScorer(Protocol):
    def score_parts(self, context: Tensor, candidates: list[Tensor]) -> list[Tensor]:
        """For each block, losses (swarms, k) of the context with one swarm's part replaced."""

    def designs(self, context: Tensor) -> list[Tensor]:
        """For each block, the rows that its parts are multiplied with."""


def standings(costs: Tensor) -> Tensor:
    """For each of the costs (swarms, k): how many it beats, less how many beat it."""
    # Ranks make a step blind to the scale of the loss, to outliers and to NaN.
    ahead, behind = costs[:, :, None] < costs[:, None], costs[:, :, None] > costs[:, None]
    return (ahead.sum(2) - behind.sum(2)).to(costs.dtype)


def ranked_step(points: Tensor, costs: Tensor) -> Tensor:
    """Toward the points (swarms, k, dimensions) that rank well, and away from the others."""
    standing = standings(costs).to(points.dtype)
    count = costs.shape[1]
    # Without ties the weights have length 1, so the step is as long as the points are spread.
    return (standing / (count * (count**2 - 1) / 3) ** 0.5).unsqueeze(1) @ points


class Cooperative:
    """With `blocks`, one sub-swarm for each of their rows; else one block for each run."""

    name, algorithm = "cooperative", "cooperative swarm"

    def __init__(
        self,
        settings: Settings,
        space: Space,
        runs: int,
        random: Random,
        blocks: list[Tensor] | None = None,
    ) -> None:
        self.blocks, self._space = blocks, space
        # It scales the steps of the context. The particles must still reach around that.
        self.step_scale, settings = settings.step_scale, replace(settings, step_scale=1.0)
        if blocks is None:
            self._swarms = [Classic(settings, space, runs, random)]
        else:
            self._swarms = [Classic(settings, space.select(b), len(b), random) for b in blocks]
        self._context = self._assemble([swarm.position[:, :1] for swarm in self._swarms]).clone()
        self._average = self._context.clone()
        self.to_cost, self.snap = self._swarms[0].to_cost, space.snap
        #: The point that the swarm began around and includes, if any.
        self.start, self.random = space.start, random
        self._dampings: list[Damping] = []
        self._rate = settings.rate

    @property
    def iteration(self) -> int:
        return self._swarms[0].iteration

    def _assemble(self, parts: list[Tensor]) -> Tensor:
        """From each block's (swarms, k, dimensions) to whole points (runs, k, dimensions)."""
        if self.blocks is None:
            return parts[0]
        whole = parts[0].new_empty(parts[0].shape[1], self._space.dimensions)
        for block, part in zip(self.blocks, parts, strict=True):
            whole[:, block] = part.transpose(0, 1)
        return whole[None]

    def most_evaluations(self, changed: bool) -> int:
        """The most points that `iterate` scores for one run."""
        if self.blocks is None:
            return self._swarms[0].particles * (2 if changed and self.iteration else 1)
        return sum(2 * swarm.swarms * swarm.particles for swarm in self._swarms)

    def iterate(self, score: Any, changed: bool, progress: float | None = None) -> None:
        """One iteration. `score` is a `PartScorer` if there are blocks, and else a `Score`."""
        context = self._space.snap(self._context)[0, 0]
        if self.blocks is None:
            self._iterate_whole(score, changed, progress)
        else:
            self._iterate_parts(score, context, self.blocks, progress)
        if self._space.bounded:
            self._context.clamp_(self._space.low, self._space.high)
        self._average.lerp_(self._context, min(1.0, 1 / (_AVERAGED_SHARE * self.iteration)))

    def _iterate_whole(self, score: Score, changed: bool, progress: float | None) -> None:
        swarm = self._swarms[0]
        points = torch.cat([swarm.ask(progress, self._context), swarm.memories()], 1)
        if changed and swarm.iteration:
            costs = swarm.to_cost(score(points))
        else:
            costs = swarm.to_cost(score(points[:, : swarm.particles]))
            costs = torch.cat([costs, swarm.personal_cost if swarm.iteration else costs], 1)
        self._context.add_(self._learn(swarm, points, costs), alpha=self._rate * self.step_scale)

    def _iterate_parts(
        self, scorer: PartScorer, context: Tensor, blocks: list[Tensor], progress: float | None
    ) -> None:
        if self.iteration % _REFIT_EVERY == 0:
            self._dampings = [fit_damping(rows, self.random) for rows in scorer.designs(context)]
        points = []
        for swarm, block, damping in zip(self._swarms, blocks, self._dampings, strict=True):
            moved = swarm.ask(progress, self._context[0, 0, block[:, None]], damping.shape)
            points.append(torch.cat([moved, swarm.memories()], 1))
        # The other units have moved, so personal bests are scored again even on the same data.
        work = zip(self._swarms, points, scorer.score_parts(context, points), strict=True)
        steps = [self._learn(swarm, part, swarm.to_cost(losses)) for swarm, part, losses in work]
        self._context.add_(self._assemble(steps), alpha=self._rate * self.step_scale)

    @staticmethod
    def _learn(swarm: Classic, points: Tensor, costs: Tensor) -> Tensor:
        """`points` are a sub-swarm's positions followed by its personal bests."""
        swarm.revise(costs[:, swarm.particles :])
        swarm.tell(costs[:, : swarm.particles])
        return ranked_step(points, costs)

    def best(self) -> tuple[Tensor, Tensor | None]:
        """The averaged context, (runs, 1, dimensions). Nobody has scored it yet."""
        return self._space.snap(self._average).clone(), None

    def diversity(self) -> Tensor:
        spreads = [swarm.diversity() for swarm in self._swarms]
        return spreads[0] if self.blocks is None else torch.cat(spreads).mean()[None]

    def snapshot(self) -> tuple[Tensor, Tensor]:
        positions = self._assemble([swarm.position for swarm in self._swarms])
        velocities = self._assemble([swarm.velocity for swarm in self._swarms])
        return positions.clone(), velocities.clone()

    def state_dict(self) -> dict[str, Any]:
        return {
            "swarms": [swarm.state_dict()["swarm"] for swarm in self._swarms],
            "context": self._context.clone(),
            "average": self._average.clone(),
            "stirs": [[part.clone() for part in each] for each in self._dampings],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for swarm, saved in zip(self._swarms, state["swarms"], strict=True):
            swarm.load_state_dict({"swarm": saved})
        self._context.copy_(state["context"])
        self._average.copy_(state["average"])
        self._dampings = [Damping(*(part.to(self._context) for part in s)) for s in state["stirs"]]
