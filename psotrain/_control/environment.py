"""A Gymnasium environment as a task: how to make copies, and how outputs become actions."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from psotrain._base.extras import require

Environment = str | Callable[[], Any]


class Task:
    """`make()` returns a new copy of the environment."""

    def __init__(self, environment: Environment) -> None:
        gym = require("gymnasium", "control")
        with closing(open_environment(environment)) as sample:
            self.observation_space, self.action_space = (
                sample.observation_space,
                sample.action_space,
            )
            spec = sample.spec
            #: The names of its wrappers whose statistics go on changing from episode to episode.
            self._learners = [
                type(wrapper).__name__
                for wrapper in _wrappers(sample)
                if getattr(type(wrapper), "update_running_mean", None)
                and wrapper.update_running_mean
            ]
        # A spec, unlike an id, also works in a process where nobody has registered it.
        by_spec = functools.partial(gym.make, spec, disable_env_checker=True)
        self.make: Callable[[], Any] = by_spec if isinstance(environment, str) else environment
        if not isinstance(self.observation_space, gym.spaces.Box):
            raise ValueError(
                f"environment must have a Box of observations; got {self.observation_space}. "
                "Pass a function that wraps it in gymnasium.wrappers.FlattenObservation"
            )
        if not isinstance(self.action_space, gym.spaces.Box | gym.spaces.Discrete):
            raise ValueError(
                f"environment must have Discrete or Box actions; got {self.action_space}. "
                "Pass a function that wraps it in gymnasium.wrappers.TransformAction"
            )
        self.discrete = isinstance(self.action_space, gym.spaces.Discrete)
        #: How many numbers the model returns for one observation.
        self.outputs = int(self.action_space.n if self.discrete else self.action_space.low.size)
        #: Tells one task from another in a checkpoint.
        self.identity = f"{spec.id if spec else 'an environment'} with {self.action_space}"

    def check_trainable(self) -> None:
        if self._learners:
            raise ValueError(
                f"environment is wrapped in {' and '.join(self._learners)}, whose statistics would "
                "differ in each particle's copy, and would not be saved with the policy. Leave "
                "that out: train_policy scales observations itself, and the scale of rewards does "
                "not matter. Or give every copy the same statistics, and update_running_mean=False"
            )

    def actions(self, outputs: np.ndarray) -> Any:
        """From the model's outputs (n, outputs) to n actions."""
        space = self.action_space
        if self.discrete:
            return (outputs.argmax(1) + space.start).tolist()
        clipped = outputs.reshape(-1, *space.shape).clip(space.low, space.high)
        whole = space.dtype.kind != "f"
        return (clipped.round() if whole else clipped).astype(space.dtype, copy=False)

    def action_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the half width of each output's range; 0 and 1 if it has none."""
        if self.discrete:
            return np.zeros(self.outputs), np.ones(self.outputs)
        space = self.action_space
        low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
        # Some environments write "no limit" as the largest float.
        ranged = (low < high) & (np.maximum(-low, high) < 1e30)
        low, high = np.where(ranged, low, -1.0), np.where(ranged, high, 1.0)
        return (high + low) / 2, (high - low) / 2


def _wrappers(environment: Any) -> Iterator[Any]:
    while isinstance(environment, require("gymnasium", "control").Wrapper):
        yield environment
        environment = environment.env


def open_environment(environment: Environment, **options: Any) -> Any:
    """One environment. `options` go to `gymnasium.make` if it is given by its id."""
    gym = require("gymnasium", "control")
    if isinstance(environment, str):
        try:
            return gym.make(environment, **options)
        except gym.error.DependencyNotInstalled as error:
            raise ImportError(f"environment={environment!r} needs more: {error}") from error
        except gym.error.Error as error:
            raise ValueError(
                f"environment must be a Gymnasium id such as 'CartPole-v1'; got {environment!r}. "
                f"{error}"
            ) from None
    made = environment() if callable(environment) else None
    if not isinstance(made, gym.Env):
        got = f"a function that returns {made!r}" if callable(environment) else repr(environment)
        raise TypeError(
            "environment must be a Gymnasium id, or a function that returns one new "
            f"gymnasium.Env each time, since every particle plays in its own; got {got}"
        )
    return made
