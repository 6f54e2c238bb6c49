"""One iteration in the user's own loop."""

from collections.abc import Callable

from torch import Tensor

from psotrain._swarm.classic import Classic
from psotrain._swarm.methods import Method

#: A loss this close to the last step's comes from the same objective, rounding aside.
SAME_LOSS = 1e-5


def offer(
    method: Method, score: Callable[[Tensor], Tensor], cost_to_beat: float
) -> tuple[Tensor, float] | None:
    """The method's answer (dimensions,) and its cost, if that is below `cost_to_beat`."""
    if isinstance(method, Classic):
        return method.answer(cost_to_beat)
    position = method.best()[0][0]
    cost = float(method.to_cost(score(position)))
    return (position[0], cost) if cost < cost_to_beat else None
