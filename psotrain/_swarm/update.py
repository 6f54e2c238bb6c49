"""The velocity update, written once for every method and door."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from psotrain._swarm.random import Random

#: Coordinates moved at a time, so that the update's passes stay in the cache.
_BLOCK = 2**19

Limit = float | tuple[Tensor, Tensor]


class Frame(NamedTuple):
    """Matrices (swarms, dimensions, dimensions) that take a row onto a swarm's axes, and back."""

    onto: Tensor
    back: Tensor


def move(
    position: Tensor,
    velocity: Tensor,
    inertia: float,
    pulls: Sequence[tuple[float, Tensor]],
    limit: Limit,
    turbulence: Tensor | None,
    random: Random,
    frame: Frame | None = None,
) -> None:
    """Move particles (swarms, particles, dimensions) in place.

    `v = inertia*v + sum(c * r * (target - x)) + turbulence`, clamp `v` to `limit`, `x += v`.
    Each of `pulls` is a coefficient c and its target; r is fresh and uniform for each coordinate,
    or for each axis of `frame`.
    """
    shape = position.shape
    if frame is None and shape.numel() > _BLOCK and shape[0] * shape[1] > 1:
        _move_in_blocks(position, velocity, inertia, pulls, limit, turbulence, random)
        return
    factors, unit = random.factors(len(pulls), shape)
    # mul_ would first wrap the number in a tensor, which a small swarm feels.
    velocity.add_(velocity, alpha=inertia - 1)
    for (coefficient, target), draws in zip(pulls, factors, strict=True):
        if frame is None:
            velocity.addcmul_(draws, target - position, value=coefficient * unit)
        else:
            along = (target - position).bmm(frame.onto).mul_(draws)
            velocity.baddbmm_(along, frame.back, alpha=coefficient * unit)
    if turbulence is not None:
        velocity.add_(turbulence)
    if isinstance(limit, tuple):
        velocity.clamp_min_(limit[0]).clamp_max_(limit[1])
    else:
        velocity.clamp_(-limit, limit)
    position.add_(velocity)


def _move_in_blocks(
    position: Tensor,
    velocity: Tensor,
    inertia: float,
    pulls: Sequence[tuple[float, Tensor]],
    limit: Limit,
    turbulence: Tensor | None,
    random: Random,
) -> None:
    shape = position.shape
    particles = max(1, _BLOCK // shape[2])
    swarms = max(1, particles // shape[1])
    for swarm, first in itertools.product(
        range(0, shape[0], swarms), range(0, shape[1], particles)
    ):
        block = (slice(swarm, swarm + swarms), slice(first, first + particles))

        def cut(whole: Tensor, block: tuple[slice, slice] = block) -> Tensor:
            return whole.expand(shape)[block]

        move(
            cut(position),
            cut(velocity),
            inertia,
            [(coefficient, cut(target)) for coefficient, target in pulls],
            (cut(limit[0]), cut(limit[1])) if isinstance(limit, tuple) else limit,
            None if turbulence is None else cut(turbulence),
            random,
        )
