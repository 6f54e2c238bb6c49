"""What a run hands back."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a run. A callback receives one after each iteration.

    Attributes:
        loss: The loss at `position`; for a network, on the whole training data.
        position: The best point, (dimensions,); for a network, its trainable weights.
        iterations: Iterations of this run, those before a resume included.
        evaluations: How many points the loss has scored.
        stop_reason: "iterations", "max_time", "max_evaluations", "target_loss", "patience",
            "callback" or "interrupted"; None while the run goes on.
        history: Lists with one entry per iteration: "loss", "evaluations", "time" and
            "diversity"; "validation_loss" when validating; "positions" and "velocities",
            each (particles, dimensions), with `record_positions=True`.
        params: With `space=`, the dict that `position` stands for.
        feasible: Whether `position` meets the `constraints`. If not, `loss` is infinite.
        violation: The most by which it misses one.

    >>> from psotrain import minimize
    >>> result = minimize(lambda x: x.square().sum(1), bounds=[(-1, 1)], iterations=5, seed=0)
    >>> result.stop_reason, len(result.history["loss"])
    ('iterations', 5)
    """

    loss: float
    position: Tensor
    iterations: int
    evaluations: int
    stop_reason: str | None
    history: dict[str, list[Any]] = field(repr=False)
    params: dict[str, Any] | None = None
    feasible: bool = True
    violation: float = 0.0
