"""One iteration in the user's own loop."""

from collections.abc import Callable

from torch import Tensor

from psotrain._swarm.methods import Method


def offer(
    method: Method, score: Callable[[Tensor], Tensor], cost_to_beat: float
) -> tuple[Tensor, float] | None:
    """The method's answer (dimensions,) and its cost, if that is below `cost_to_beat`."""
    position, known = method.best()
    cost = float(method.to_cost(score(position[0])) if known is None else known)
    return (position[0, 0], cost) if cost < cost_to_beat else None
