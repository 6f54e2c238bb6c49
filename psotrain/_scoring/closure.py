"""Score positions with an optimizer's closure."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from psotrain._base.seeding import Bookmark, global_generators
from psotrain._base.weights import Weights
from psotrain._recording.tape import Call, Slot, Tape, call_name
from psotrain._scoring.loss import as_scalar
from psotrain._scoring.model import Choice
from psotrain._scoring.replay import CannotBatch, Replay

#: Calls that update running statistics, and the argument that says whether they do.
_NORMS = {"batch_norm": "training", "instance_norm": "use_input_stats"}
_STATISTICS = ("running_mean", "running_var")


class _NoBackward(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return None if call_name(func) == "backward" else func(*args, **(kwargs or {}))


class _TapeWithoutBackward(Tape):
    def perform(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        return None if name == "backward" else function(*args, **kwargs)


class Experience:
    """What earlier steps have learnt of the closure."""

    def __init__(self) -> None:
        self.verified = False
        self.failure: str | None = None
        self.choice: Choice | None = None


class ClosureScorer:
    """Calls the closure once at the present weights, and scores other positions after that.

    That first call is the only one that leaves a mark on BatchNorm's statistics and on the
    global generator. Every position is scored with the same random numbers.
    """

    def __init__(
        self,
        closure: Callable[[], Any],
        weights: Weights,
        batched: bool | None,
        experience: Experience,
    ) -> None:
        self._closure, self._weights = closure, weights
        self._forced, self._experience = batched is True, experience
        self._generators = global_generators(weights.device)
        self._before = Bookmark(self._generators)
        tape = _TapeWithoutBackward()
        sources = [tape.slot(parameter) for parameter in weights.parameters]
        with torch.enable_grad(), tape:
            value = closure()
        self.present_loss = as_scalar(value, weights, "the closure")
        # Under vmap the particles share one mask, but not always that of a plain call.
        self._comparable = not self._before.was_left()
        self._statistics = _detach_statistics(tape)
        self._replay: Replay | None = None
        if batched is False or experience.failure:
            self._give_up(experience.failure or "batched=False")
            return
        try:
            self._replay = Replay(tape, sources, value, weights, trusted=self._forced)
        except CannotBatch as reason:
            self._give_up(str(reason))

    def _give_up(self, reason: str) -> None:
        if self._forced:
            raise ValueError(f"batched=True, but the closure cannot be batched: {reason}")
        self._replay = None
        self._experience.choice = Choice("loop", reason)

    @contextmanager
    def _without_a_trace(self) -> Iterator[None]:
        after, kept = Bookmark(self._generators), [each.clone() for each in self._statistics]
        try:
            self._before.rewind()
            yield
        finally:
            after.rewind()
            for tensor, value in zip(self._statistics, kept, strict=True):
                tensor.detach().copy_(value)

    def _call(self) -> Any:
        self._before.rewind()
        with torch.enable_grad(), _NoBackward():
            return self._closure()

    def score(self, positions: Tensor) -> Tensor:
        """From positions (n, count) to their losses (n,)."""
        with self._without_a_trace():
            if self._replay is not None:
                try:
                    return self._batched(self._replay, positions)
                except CannotBatch as reason:
                    self._give_up(str(reason))
                    self._experience.failure = str(reason)
            losses = []
            with self._weights.borrowed():
                for position in positions:
                    self._weights.write(position)
                    losses.append(as_scalar(self._call(), self._weights, "the closure"))
            return torch.stack(losses)

    def _batched(self, replay: Replay, positions: Tensor) -> Tensor:
        if self._comparable and not (self._experience.verified or self._forced):
            replay.verify(self._call)
            self._experience.verified = True
        losses = replay(positions)
        self._experience.choice = Choice("vmap", "the closure's torch calls can be batched")
        return losses


def _detach_statistics(tape: Tape) -> list[Tensor]:
    """Take running statistics out of the calls that update them, and return those tensors."""
    slots: list[int] = []
    for index, call in enumerate(tape.calls):
        if call.name in _NORMS and call.kwargs.get(_NORMS[call.name]):
            found = [call.argument(place, name) for place, name in enumerate(_STATISTICS, 1)]
            slots += [slot.index for slot in found if isinstance(slot, Slot)]
            kwargs = call.kwargs | dict.fromkeys(_STATISTICS)
            tape.calls[index] = replace(call, args=call.args[:1], kwargs=kwargs)
            slots += _batch_counter(tape, tape.calls[max(0, index - 3) : index])
    return [tape.values[slot] for slot in slots]


def _batch_counter(tape: Tape, calls: list[Call]) -> list[int]:
    """BatchNorm adds 1 to `num_batches_tracked` just before it normalises."""
    added = [call.inputs[0] for call in calls if call.name == "add_"]
    return [s for s in added if tape.values[s].dtype == torch.long and not tape.values[s].ndim]
