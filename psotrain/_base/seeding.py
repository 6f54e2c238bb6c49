"""Let the user's code draw from a generator, and leave no trace of it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import torch


def global_generators(device: torch.device | None = None) -> list[torch.Generator]:
    if device is not None and device.type == "cuda":
        return [torch.default_generator, torch.cuda.default_generators[device.index or 0]]
    return [torch.default_generator]


class Bookmark:
    """The present place of some generators, to go back to."""

    def __init__(self, generators: Sequence[torch.Generator]) -> None:
        self._places = [(generator, generator.get_state()) for generator in generators]

    def rewind(self) -> None:
        for generator, state in self._places:
            generator.set_state(state)

    def was_left(self) -> bool:
        return not all(torch.equal(each.get_state(), state) for each, state in self._places)


@contextmanager
def reseeded(generators: Sequence[torch.Generator], seed: int) -> Iterator[None]:
    before = Bookmark(generators)
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        before.rewind()


def seeded(seed: int, device: torch.device | None = None) -> AbstractContextManager[None]:
    """Seed torch's global generators for the length of a `with` block."""
    return reseeded(global_generators(device), seed)
