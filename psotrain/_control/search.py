"""The search behind `train_policy`: new episodes each iteration, and validation on fixed ones."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain._compat.states import POLICY_VERSION, check_state, input_sums
from psotrain._control.environment import Task
from psotrain._control.episodes import Arena, Played
from psotrain._control.horizon import Horizon
from psotrain._control.input_statistics import Standard, action_units, input_units, moments, total
from psotrain._control.policies import Policies
from psotrain._run.search import DefaultStop, Report, Steps
from psotrain._settings.swarm import Settings, choose_method
from psotrain._swarm.cooperative import ONE_BLOCK, fading
from psotrain._swarm.methods import build_method, method_state

#: From positions (n, weights), with a seed and a horizon for each, to their episodes.
Play = Callable[[Tensor, Tensor, Tensor], Played]

_DEFAULTS: dict[str, Settings] = {
    # Many iterations of a small swarm learn more from the same episodes than few of a large one.
    "cooperative": replace(ONE_BLOCK, particles=16, turbulence=fading(1.0, 300), rate=0.3),
    "classic": Settings(particles=32, topology="ring"),
}
#: The swarm starts within this many times 1/sqrt(fan-in) of each weight, and its turbulence is
#: measured in that length. Hidden units must be driven into their bends to be of any use.
_SPREAD, _ADAPTIVE_SPREAD, _LINEAR_SPREAD = 1.5, 2.25, 0.27
VALIDATE_EVERY = 20
_WANDERED_EPISODES = 8
#: Training draws its episodes' seeds from here up, so those below stay unseen.
_FIRST_TRAINING_SEED = 2**30
_WANDERING, _VALIDATION, _TRAINING = range(3)


def episode_seeds(count: int, *key: int) -> Tensor:
    drawn = np.random.default_rng(key).integers(_FIRST_TRAINING_SEED, 2**31, count)
    return torch.from_numpy(drawn)


def sample_observations(arena: Arena, seed: int) -> np.ndarray:
    """The observations that random play meets, (steps, ...), shuffled."""
    seen = arena.wander(episode_seeds(_WANDERED_EPISODES, seed, _WANDERING).tolist())
    return np.random.default_rng(seed).permutation(seen)


def _costs(returns: np.ndarray) -> np.ndarray:
    """From returns (n, marks). Lower is better, and whatever is not finite is worst."""
    return np.where(np.isfinite(returns[:, -1]), -returns[:, -1], math.inf)


class PolicySearch:
    """`given` are checked settings with a seed. `counts` are episodes to train and validate on."""

    runs = 1
    validates = False
    default_stop = DefaultStop(patience=400, iterations=2000)

    def __init__(
        self,
        task: Task,
        policies: Policies,
        play: Play,
        observations: np.ndarray,
        counts: tuple[int, int],
        given: Settings,
        whole_episodes: bool,
    ) -> None:
        self._task, self._play, self._given, self._counts = task, play, given, counts
        self._weights, self._seed = policies.weights, given.seed or 0
        self._name = choose_method(given, "cooperative")
        self._defaults = _DEFAULTS[self._name]
        self._shortens, self._horizon = self._name != "classic" and not whole_episodes, Horizon()
        # These settings speak of the model's own weights.
        literal = {"bounds", "init_range", "integers"} & set(given.explicit)
        self._chain = None if literal else policies.chain
        self._kept, self._cost = self._weights.read(), math.inf
        self._sums = total(moments(policies.chain, observations, self._kept))
        self.evaluations = np.zeros(1, dtype=np.int64)
        self._steps = len(observations)
        #: The mean length of the latest whole episodes of training, and of validation.
        self._lengths = [len(observations) / _WANDERED_EPISODES] * 2
        self._build(self._kept)
        self._begin()

    def _standard(self) -> Standard:
        """The swarm's coordinates, which follow the observations."""
        actions = action_units(*self._task.action_range())
        return Standard(self._chain, input_units(self._sums), actions, self._kept)

    def _build(self, start: Tensor) -> None:
        """Make the method anew, around `start` in standard coordinates."""
        adapts = self._name == "cooperative" and "turbulence" not in self._given.explicit
        linear = self._chain is not None and len(self._chain.layers) == 1
        spread = (_LINEAR_SPREAD if linear else _ADAPTIVE_SPREAD) if adapts else _SPREAD
        self._start, scale = start, spread * self._weights.scale()
        kind = "adaptive" if self._name == "cooperative" else "classic"
        self.method, self.settings = build_method(
            kind, self._given, self._defaults, len(start), start, 1, scale
        )

    def _begin(self) -> None:
        """Start from the model if it has learnt something, and else from one that does nothing."""
        if not self._kept.isfinite().all():
            raise ValueError("the model's weights hold NaN or infinity; initialise them again")
        if self.method.start is None:
            return
        present = self.method.snap(self._kept)
        self._kept, self._cost, seen = self._validated(present)
        if self._chain is None:
            return
        # Random weights in the last layer are a habit that would have to be unlearnt.
        blank, last = present.clone(), self._chain.layers[-1]
        for part in last.take(blank) if last.is_trained else ():
            if part is not None:
                part.zero_()
        self._build(blank)
        rivals = self._standard().to_weights(self.method.snapshot()[0][0])
        seeds = episode_seeds(1, self._seed, _VALIDATION)
        if _costs(self._returns(torch.cat([present[None], rivals]), seeds)[0]).argmin() == 0:
            self._sums = self._sums + seen
            self._build(self._standard().from_weights(present))

    def _returns(
        self, weights: Tensor, seeds: Tensor, horizon: int = 0, validating: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """All `weights` (n, count) play the same episodes: returns (n, marks), and moments."""
        pairs = weights.repeat_interleave(len(seeds), 0), seeds.repeat(len(weights))
        returns, steps, sums = self._play(*pairs, torch.full_like(pairs[1], horizon))
        self.evaluations += len(returns)
        self._steps += int(steps.sum())
        self._horizon.note_lengths(steps, horizon)
        if not horizon:
            self._lengths[validating] = float(steps.mean())
        return returns.reshape(len(weights), len(seeds), -1).mean(1), total(sums)

    def _validated(self, weights: Tensor) -> tuple[Tensor, float, np.ndarray]:
        """The better on the validation episodes, of these and the weights kept so far."""
        seeds = episode_seeds(self._counts[1], self._seed, _VALIDATION)
        returns, seen = self._returns(weights[None], seeds, validating=True)
        cost = _costs(returns).item()
        return (weights, cost, seen) if cost < self._cost else (self._kept, self._cost, seen)

    def _next_horizon(self) -> int:
        return self._horizon.at(self.method.iteration) if self._shortens else 0

    def _answer(self) -> Tensor:
        return self._standard().to_weights(self.method.best()[0][0, 0])

    def _episodes_ahead(self) -> tuple[int, int]:
        # One validation, in the iteration or else in the conclusion; both while nothing is finite.
        validations = 2 if math.isinf(self._cost) else 1
        return self.method.most_evaluations(True) * self._counts[0], validations * self._counts[1]

    def most_evaluations(self) -> int:
        return sum(self._episodes_ahead())

    @property
    def steps(self) -> Steps:
        # The answer tends to last longer than the particles around it.
        lengths = self._next_horizon() or self._lengths[0], max(self._lengths)
        return Steps(self._steps, round(np.dot(self._episodes_ahead(), lengths)))

    def advance(self, progress: float | None, active: np.ndarray) -> Report:
        seeds = episode_seeds(self._counts[0], self._seed, _TRAINING, self.method.iteration)
        standard, horizon = self._standard(), self._next_horizon()

        def score(points: Tensor) -> Tensor:
            returns, seen = self._returns(standard.to_weights(points[0]), seeds, horizon)
            self._sums, costs = self._sums + seen, _costs(returns)
            if not horizon:
                self._horizon.compare(returns)
            losses = torch.from_numpy(-costs if self.settings.maximize else costs)[None]
            return losses.to(torch.promote_types(points.dtype, torch.float32)).to(points.device)

        self.method.iterate(score, True, progress)
        if due := self.method.iteration % VALIDATE_EVERY == 0:
            self._kept, self._cost, _ = self._validated(self._answer())
        return Report(np.array([self._cost]), measured=due)

    def publish(self) -> Tensor:
        return self._put(self._kept, self._cost)

    def _put(self, weights: Tensor, cost: float) -> Tensor:
        if math.isfinite(cost):
            self._weights.write(weights)
        return weights[None]

    def conclude(self) -> tuple[Tensor, np.ndarray]:
        weights, cost = self._kept, self._cost
        if self.method.iteration % VALIDATE_EVERY or math.isinf(cost):
            weights, cost, _ = self._validated(self._answer())
        return self._put(weights, cost), np.array([cost])

    def _identity(self) -> str:
        return "{}, episodes={}, validation_episodes={}".format(self._task.identity, *self._counts)

    def state_dict(self) -> dict[str, Any]:
        return {
            **method_state(self.method),
            "version": POLICY_VERSION,
            "task": self._identity(),
            "seed": self._seed,
            "sums": torch.from_numpy(self._sums),
            "steps": self._steps,
            "lengths": self._lengths,
            "horizon": asdict(self._horizon),
            "start": self._start,
            "kept": self._kept,
            "cost": self._cost,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, self._name, "task")
        saved = f"{len(state['kept']):,} weights in {state['task']}"
        if saved != (own := f"{self._weights.count:,} weights in {self._identity()}"):
            raise ValueError(
                f"the checkpoint is of {saved}, and this run is of {own}; give it a checkpoint "
                "path of its own"
            )
        self._seed, self._sums = state["seed"], input_sums(state, self._sums)
        self._steps, self._lengths = state.get("steps", 0), state.get("lengths", self._lengths)
        self._horizon = Horizon(**state.get("horizon", {}))
        if self._name == "cooperative":  # The default has changed between releases.
            self._defaults = replace(self._defaults, particles=len(state["swarms"][0]["cost"][0]))
        self._build(state["start"].to(self._kept))
        self.method.load_state_dict(state)
        self._kept, self._cost = state["kept"].to(self._kept), state["cost"]
