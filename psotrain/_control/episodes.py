"""Play episodes side by side, with one forward pass for each step of them all."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from psotrain._control.environment import Task
from psotrain._control.horizon import marks
from psotrain._control.input_statistics import moments
from psotrain._control.policies import Policies, check_policy
from psotrain._tracing.network import evaluating

#: From the observations of the episodes in play to the model's outputs, (n, outputs).
Act = Callable[[np.ndarray], np.ndarray]
#: For each episode: its return at each of its `marks`, its steps, and its summed `moments`.
Played = tuple[np.ndarray, ...]
_SIDE_BY_SIDE = 256
_MOST_STEPS = 100_000


class Arena:
    """Copies of an environment, stepped together.

    Gymnasium's vector environments reset a copy whose episode has ended and go on stepping it.
    Here it drops out, so no step is spent, and no reward counted, after the end.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self._copies: list[Any] = []

    def play(
        self, seeds: Sequence[int], actor: Callable[[list[int]], Act], horizon: int = 0
    ) -> list[np.ndarray]:
        """For an episode of each seed, the return after each step; NaN if an output was not finite.

        `actor(playing)` returns what acts for the episodes with these places in `seeds`.
        They are ended after `horizon` steps, unless that is 0.
        """
        rewards: list[list[float]] = [[] for _ in seeds]
        for first in range(0, len(seeds), _SIDE_BY_SIDE):
            places = range(first, min(first + _SIDE_BY_SIDE, len(seeds)))
            self._grow(len(places))
            copies = dict(zip(places, self._copies, strict=False))
            seen = {place: copy.reset(seed=seeds[place])[0] for place, copy in copies.items()}
            self._finish(copies, seen, actor, rewards, horizon)
        return [np.cumsum(each) for each in rewards]

    def _grow(self, count: int) -> None:
        while len(self._copies) < count:
            copy = self.task.make()
            if self._copies and copy.unwrapped is self._copies[-1].unwrapped:
                raise ValueError(
                    "environment returned the same object twice; it must make a new one each "
                    "time, as lambda: gymnasium.make(...) does"
                )
            self._copies.append(copy)

    def _finish(
        self,
        copies: dict[int, Any],
        seen: dict[int, Any],
        actor: Callable[[list[int]], Act],
        rewards: list[list[float]],
        horizon: int,
    ) -> None:
        playing: list[int] = []
        for taken in range(1, _MOST_STEPS + 1):
            if len(playing) != len(seen):
                playing = list(seen)
                act = actor(playing)
            outputs = act(np.array(list(seen.values())))
            sound: Any = np.isfinite(outputs).all(1).tolist()
            for place, action, ok in zip(playing, self.task.actions(outputs), sound, strict=True):
                step: Any = copies[place].step(action) if ok else (None, math.nan, True, False, {})
                seen[place], reward, terminated, truncated, _info = step
                rewards[place].append(float(reward))
                if terminated or truncated:
                    del seen[place]
            if not seen or taken == horizon:
                return
        raise ValueError(
            f"an episode of environment has not ended in {_MOST_STEPS:,} steps; pass a function "
            "that wraps it in gymnasium.wrappers.TimeLimit"
        )

    def wander(self, seeds: Sequence[int]) -> np.ndarray:
        """The observations (n, ...) of episodes with random actions."""
        random, seen = np.random.default_rng(seeds), []
        middle, reach = self.task.action_range()

        def act(observations: np.ndarray) -> np.ndarray:
            seen.append(observations)
            return middle + reach * random.uniform(-1, 1, (len(observations), len(middle)))

        self.play(seeds, lambda playing: act)
        return np.concatenate(seen)

    def close(self) -> None:
        while self._copies:
            self._copies.pop().close()


def _acting(forward: Callable[[Tensor], Tensor], like: Tensor) -> Act:
    """Wrap a function of tensors of the dtype and device of `like`."""
    precision = torch.promote_types(like.dtype, torch.float32)

    def act(observations: np.ndarray) -> np.ndarray:
        outputs = forward(torch.from_numpy(observations).to(like))
        return outputs.to(precision).numpy(force=True)

    return act


class EpisodeScorer:
    def __init__(self, arena: Arena, policies: Policies) -> None:
        self._arena, self._policies = arena, policies

    def score(self, positions: Tensor, seeds: Tensor, horizons: Tensor) -> Played:
        """Each of `positions` (n, weights) plays the episode of its seed. All have one horizon."""
        policies = self._policies
        blank = np.zeros((1, *self._arena.task.observation_space.shape))
        sums = np.zeros((len(seeds), *moments(policies.chain, blank, positions).shape[1:]))

        def actor(playing: list[int]) -> Act:
            act, places = _acting(policies.bind(positions[playing]), positions), np.array(playing)

            def note_and_act(observations: np.ndarray) -> np.ndarray:
                sums[places] += moments(policies.chain, observations, positions)
                return act(observations)

            return note_and_act

        with policies.network.evaluating(), policies.weights.borrowed():
            curves = self._arena.play(seeds.tolist(), actor, int(horizons[0]))
        returns = np.array([curve[marks(len(curve)) - 1] for curve in curves])
        return returns, np.array(list(map(len, curves))), sums


def play_model(model: nn.Module, task: Task, seeds: Sequence[int]) -> np.ndarray:
    """The returns of the model itself, called on one observation at a time as its user would."""
    # Unlike a model in training, this one may be frozen, or have no weights at all.
    like = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
    act = _acting(lambda seen: torch.stack([model(one[None]).flatten() for one in seen]), like)
    with evaluating(model, seeds[0] % 2**63, like.device), closing(Arena(task)) as arena:
        check_policy(model, like.new_zeros(1, *task.observation_space.shape), task.outputs)
        return np.array([curve[-1] for curve in arena.play(seeds, lambda playing: act)])
