"""Working memory and views that are made once and used in every iteration."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Made = TypeVar("_Made")


class Scratch:
    """A cache of at most `capacity` things. On a small swarm, a view costs as much as a sum."""

    def __init__(self, capacity: int = 16) -> None:
        self._capacity = capacity
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[..., _Made], *arguments: Any) -> _Made:
        if key not in self._made:
            if len(self._made) >= self._capacity:
                del self._made[next(iter(self._made))]
            self._made[key] = make(*arguments)
        return self._made[key]

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled view no longer shares its base's memory, so a copy starts empty.
        return Scratch, (self._capacity,)
