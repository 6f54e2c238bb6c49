"""Record the torch calls of ordinary code, and play them again on other tensors.

The user's code runs once, on real tensors. Only the recording runs under `torch.vmap`, so a
batched tensor never reaches a hook, a log or an attribute.
"""

import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from psotrain._base.trees import map_leaves, tensors_in

#: Calls that return no tensor and yet reveal nothing of a tensor's values.
_HARMLESS = frozenset(
    """shape size dim ndim ndimension numel nelement dtype device layout stride element_size
    __len__ __hash__ grad grad_fn requires_grad is_leaf is_floating_point is_complex is_contiguous
    is_cuda is_cpu is_meta is_mps is_nested is_sparse is_quantized retain_grad retains_grad
    register_hook backward _version names type get_device __set__""".split()  # noqa: SIM905
)
_IN_PLACE = frozenset(f"__{op}__" for op in ("setitem", "iadd", "isub", "imul", "idiv", "ipow"))


@dataclass(frozen=True)
class Slot:
    """Stands for the tensor `Tape.values[index]` in a call's arguments."""

    index: int


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    inputs: list[int]
    outputs: list[int]

    @property
    def in_place(self) -> bool:
        trailing = self.name.endswith("_") and not self.name.endswith("__")
        return trailing or self.name in _IN_PLACE or self.kwargs.get("inplace") is True

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)

    def passing_through(self) -> "Call":
        """The same call, made to return its first tensor unchanged."""
        return replace(self, function=_same, name="same", args=(Slot(self.inputs[0]),), kwargs={})


def _same(tensor: Tensor) -> Tensor:
    return tensor


def call_name(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]


class Tape(TorchFunctionMode):
    """While entered, notes each torch call. Every tensor seen gets a slot in `values`."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.values: list[Tensor] = []
        self._slots: dict[int, int] = {}

    def slot(self, tensor: Tensor) -> int:
        """The slot of the tensor's latest value."""
        known = self._slots.get(id(tensor))
        return self._new_slot(tensor) if known is None else known

    def _new_slot(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = len(self.values)
        self.values.append(tensor)
        return len(self.values) - 1

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = call_name(func), kwargs or {}
        result = self.perform(func, name, args, kwargs)
        if name in _HARMLESS and (name == "grad" or not isinstance(result, Tensor)):
            return result
        inputs: list[int] = []

        def to_slot(leaf: Any) -> Any:
            if not isinstance(leaf, Tensor):
                return leaf
            inputs.append(self.slot(leaf))
            return Slot(inputs[-1])

        slotted = map_leaves(to_slot, args), map_leaves(to_slot, kwargs)
        made = [args[0]] if name == "__setitem__" else tensors_in(result)
        self.calls.append(Call(func, name, *slotted, inputs, list(map(self._new_slot, made))))
        return result

    def perform(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        return function(*args, **kwargs)

    def downstream(self, sources: Iterable[int]) -> tuple[list[Call], set[int]]:
        """The calls and the slots that depend on the slots `sources`."""
        calls, reached = [], set(sources)
        for call in self.calls:
            if not reached.isdisjoint(call.inputs):
                calls.append(call)
                reached.update(call.outputs)
        return calls, reached

    def obstacle(
        self, sources: Collection[int], outputs: Collection[int], leaks_matter: bool = True
    ) -> str | None:
        """Why a replay from other `sources` might not give what the code itself would."""
        calls, reached = self.downstream(sources)
        if leaks_matter and (leak := next((call for call in calls if not call.outputs), None)):
            return f"it takes a value out of torch with {leak.name}"
        return (
            None if reached.intersection(outputs) else "its result does not come from torch calls"
        )

    def program(self, sources: Sequence[int], outputs: Sequence[int]) -> "Program":
        """The calls that lead from the slots `sources` to the slots `outputs`."""
        calls, reached = self.downstream(sources)
        # A write into a view changes its base too, so no write before the end can be left out.
        last = max(outputs, default=-1)
        needed, kept = set(outputs), []
        for call in reversed(calls):
            early_write = call.in_place and call.outputs and call.outputs[0] <= last
            if early_write or needed.intersection(call.outputs):
                kept.append(call)
                needed.update(call.inputs)
        constants = {slot: self.values[slot] for slot in needed - reached}
        return Program(kept[::-1], constants, sources, outputs)

    def overwritten(self, program: "Program") -> bool:
        """Whether a constant of `program` was changed in place after the program read it."""
        writes = (call for call in self.calls if call.in_place and call.inputs)
        return any(call.inputs[0] in program.constants for call in writes)

    def elements(self, program: "Program") -> int:
        """How many numbers one run of `program` makes."""
        return sum(self.values[slot].numel() for call in program.calls for slot in call.outputs)


@dataclass(frozen=True)
class Program:
    """A function of its source tensors, cut from a tape."""

    calls: list[Call]
    constants: dict[int, Tensor]
    sources: Sequence[int]
    outputs: Sequence[int]

    def __call__(self, *sources: Tensor) -> list[Tensor]:
        values = self.constants | dict(zip(self.sources, sources, strict=True))

        def fill(leaf: Any) -> Any:
            return values[leaf.index] if type(leaf) is Slot else leaf

        for call in self.calls:
            args = map_leaves(fill, call.args)
            result = call.function(*args, **map_leaves(fill, call.kwargs))
            made = [args[0]] if call.name == "__setitem__" else tensors_in(result)
            values.update(zip(call.outputs, made, strict=True))
        return [values[slot] for slot in self.outputs]


def batched(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` under vmap. All members of the batch see the same random numbers."""
    with warnings.catch_warnings():
        # Operators without a batching rule are merely slower, and torch says so at each call.
        warnings.filterwarnings("ignore", message=".*performance drop")
        # vmap takes the repr of a callable that has no name, and a program's prints its tensors.
        return torch.vmap(lambda *each: function(*each), randomness="same")(*arguments)
