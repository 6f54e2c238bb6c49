"""Score any recorded code for a whole swarm, by playing its tape under `torch.vmap`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from psotrain._base.seeding import Bookmark, global_generators
from psotrain._base.trees import chunks, map_leaves, tensors_in
from psotrain._base.weights import Weights
from psotrain._recording.tape import Tape, batched
from psotrain._scoring.loss import first_line

#: Numbers that all the steps of one chunk may make together.
CHUNK = 2**23


class CannotBatch(Exception):
    """Says why the plain loop must do the work."""


class Replay:
    """The recorded `result` as a function of the weights, whose slots are `sources`."""

    def __init__(
        self, tape: Tape, sources: list[int], result: Any, weights: Weights, trusted: bool = False
    ) -> None:
        outputs = [tape.slot(tensor) for tensor in tensors_in(result)]
        if weights.aliased:
            raise CannotBatch("distinct parameters share memory")
        if obstacle := tape.obstacle(sources, outputs, leaks_matter=not trusted):
            raise CannotBatch(obstacle)
        self._program, self._result, self._weights = tape.program(sources, outputs), result, weights
        if tape.overwritten(self._program):
            raise CannotBatch("it overwrites a tensor that it has used")
        self._size = tape.elements(self._program) + weights.count

    def outputs(self, positions: Tensor) -> Any:
        """The result, with a leading axis of particles on each of its tensors."""
        try:
            with torch.no_grad():
                made = iter(batched(self._program, *self._weights.split(positions)))
        except Exception as error:
            # The code has just run on real tensors, so this is no fault of the user's.
            raise CannotBatch(f"vmap cannot run it ({first_line(error)})") from None
        return map_leaves(lambda leaf: next(made) if torch.is_tensor(leaf) else leaf, self._result)

    def __call__(
        self, positions: Tensor, finish: Callable[[Any], Tensor] = torch.flatten
    ) -> Tensor:
        """The losses (n,) that `finish` makes of the outputs, chunk by chunk."""
        losses, start = [], Bookmark(global_generators(positions.device))
        for part in chunks(len(positions), self._size, CHUNK):
            # Every chunk draws the same dropout mask.
            start.rewind()
            losses.append(finish(self.outputs(positions[part])))
        return torch.cat(losses)

    def verify(self, plain: Callable[[], Any]) -> None:
        """Compare with `plain` at other weights, to catch work that a tape cannot see."""
        weights = self._weights
        ripple = torch.arange(1, weights.count + 1, device=weights.device).sin().to(weights.dtype)
        elsewhere = weights.read() + 0.1 * ripple * weights.scale()
        replayed = tensors_in(self.outputs(elsewhere[None]))
        with weights.borrowed():
            weights.write(elsewhere)
            expected = [tensor.detach().clone() for tensor in tensors_in(plain())]
        margin = torch.finfo(weights.dtype).eps ** 0.5
        if len(replayed) != len(expected):
            raise CannotBatch("the number of its outputs depends on the weights")
        for ours, theirs in zip(replayed, expected, strict=True):
            if ours.shape[1:] != theirs.shape:
                raise CannotBatch("the shape of its output depends on the weights")
            close = torch.isclose(ours[0].float(), theirs.float(), margin, margin, equal_nan=True)
            # Rounding may flip the odd step function.
            if (~close).sum() > 0.01 * close.numel():
                raise CannotBatch("part of it runs outside torch's Python calls")
