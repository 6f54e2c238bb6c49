"""The velocity update, written once for every method and door."""

from collections.abc import Sequence

import torch
from torch import Tensor


def move(
    position: Tensor,
    velocity: Tensor,
    inertia: float,
    pulls: Sequence[tuple[float, Tensor, Tensor]],
    limit: float | tuple[Tensor, Tensor] | None,
    turbulence: Tensor | None = None,
) -> None:
    """Move particles in place.

    `v = inertia*v + sum(c * r * (target - x)) + turbulence`, clamp `v` to `limit`, `x += v`.
    Each of `pulls` is a coefficient c, its random factors r and its target.
    """
    velocity.mul_(inertia)
    gap = torch.empty_like(position)
    for coefficient, factors, target in pulls:
        velocity.addcmul_(factors, torch.sub(target, position, out=gap), value=coefficient)
    if turbulence is not None:
        velocity.add_(turbulence)
    if isinstance(limit, tuple):
        velocity.clamp_min_(limit[0]).clamp_max_(limit[1])
    elif limit is not None:
        velocity.clamp_(-limit, limit)
    position.add_(velocity)
