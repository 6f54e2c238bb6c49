"""Calling the user's model as it is."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import nn

from psotrain._base.seeding import Bookmark, global_generators, seeded
from psotrain._base.trees import map_leaves, tensors_in
from psotrain._base.weights import Weights
from psotrain._data.batch import Batch
from psotrain._recording.tape import Tape


class Recording(NamedTuple):
    """One forward pass on a tape, with the slots of what went in."""

    tape: Tape
    output: Any
    weights: list[int]
    inputs: list[int]
    #: Frozen parameters and buffers.
    fixed: list[int]
    draws_random: bool


@contextmanager
def evaluating(model: nn.Module, seed: int, device: torch.device) -> Iterator[None]:
    """Evaluation mode, no gradients and seeded random numbers; all is restored afterwards."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        with torch.no_grad(), seeded(seed, device):
            yield
    finally:
        for module, training in modes:
            module.training = training


class Network:
    def __init__(self, model: nn.Module) -> None:
        # torch.compile's wrapper would try to compile the tape.
        self.model: nn.Module = getattr(model, "_orig_mod", model)
        self.weights = Weights(model.parameters())
        #: For models that draw random numbers even in evaluation mode.
        self.seed = 0

    def evaluating(self) -> AbstractContextManager[None]:
        return evaluating(self.model, self.seed, self.weights.device)

    def forward(self, inputs: Any) -> Any:
        """A tuple or a dict is spread over `forward`'s parameters, if they can take it so."""
        if isinstance(inputs, tuple | list) and self._accepts(*inputs):
            return self.model(*inputs)
        if isinstance(inputs, dict) and self._accepts(**{str(key): None for key in inputs}):
            return self.model(**inputs)
        return self.model(inputs)

    def _accepts(self, *args: Any, **kwargs: Any) -> bool:
        try:
            inspect.signature(self.model.forward).bind(*args, **kwargs)
        except (TypeError, ValueError):
            return False
        return True

    def record(self, inputs: Any, then: Callable[[Any], Any] | None = None) -> Recording:
        """Run the model once on a tape; `then` is applied to its output, on the tape too."""
        tape = Tape()
        weights = [tape.slot(parameter) for parameter in self.weights.parameters]
        state = (*self.model.parameters(), *self.model.buffers())
        fixed = [tape.slot(tensor) for tensor in state if tensor not in self.weights.offsets]
        # Fresh aliases keep two inputs apart even when they are the same tensor.
        inputs = map_leaves(lambda x: x.detach() if torch.is_tensor(x) else x, inputs)
        given = [tape.slot(tensor) for tensor in tensors_in(inputs)]
        with self.evaluating():
            before = Bookmark(global_generators(self.weights.device))
            with tape:
                output = self.forward(inputs)
                output = output if then is None else then(output)
            draws_random = before.was_left()
        return Recording(tape, output, weights, given, fixed, draws_random)

    def with_usable_inputs(self, batch: Batch) -> Batch:
        """Whole numbers become floats if only floats will do; embeddings keep their integers."""
        if all(tensor.is_floating_point() for tensor in tensors_in(batch.inputs)):
            return batch
        with self.evaluating():
            try:
                self.forward(batch.inputs)
            except (RuntimeError, NotImplementedError) as error:
                floats = self.as_floats(batch)
                try:
                    self.forward(floats.inputs)
                except Exception:
                    raise error from None
                return floats
        return batch

    def as_floats(self, batch: Batch) -> Batch:
        dtype = self.weights.dtype
        inputs = map_leaves(lambda x: x.to(dtype) if torch.is_tensor(x) else x, batch.inputs)
        return Batch(inputs, batch.target)
