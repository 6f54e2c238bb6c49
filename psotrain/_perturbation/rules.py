"""How to make one call for many samples. A value that varies leads with an axis of samples.

The common calls have rules of their own, as `torch.vmap` costs more than many of them do.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from psotrain._base import products
from psotrain._base.trees import map_leaves, tensors_in
from psotrain._tracing.calls import Call, Slot, batched
from psotrain._tracing.graph import CONVOLUTIONS, ELEMENTWISE, POOLS, RESHAPES, Graph, kind
from psotrain._tracing.recurrent import quick_tanh

POINTWISE = ELEMENTWISE | {"addcmul", "lerp", "rsqrt", "reciprocal", "long", "lstm_gates"}
POINTWISE |= {"gru_gates", "and", "or", "invert"}
_ON_LAST_AXES = {"layer_norm", "rms_norm"}
_BY_ROW = CONVOLUTIONS | POOLS | {"group_norm", "interpolate"}
#: Calls along the axes that their second argument names, and its default.
_ALONG = dict.fromkeys(["softmax", "log_softmax", "sum", "mean", "cumsum", "gather"])
_ALONG |= dict.fromkeys(["max", "min", "amax", "amin", "argmax", "argmin", "logsumexp"])
_ALONG |= {"select": None, "narrow": None, "unbind": 0, "cat": 0, "stack": 0}
#: A product with so few columns is quicker turned over, and so is the loss that follows it.
_NARROW = 16


@dataclass(slots=True)
class Job:
    """One call, with the `count` samples' values of those of its inputs that vary."""

    call: Call
    graph: Graph
    varying: dict[int, Tensor]
    count: int

    def run(
        self,
        function: Callable[..., Any] | None = None,
        change: Callable[[Tensor, bool], Tensor] | None = None,
    ) -> Any:
        """The call, with `change(tensor, varies)` applied to each of its tensors."""

        def fill(leaf: Any) -> Any:
            if type(leaf) is not Slot:
                return leaf
            varies = leaf.index in self.varying
            value = self.varying[leaf.index] if varies else self.graph.values[leaf.index]
            return value if change is None else change(value, varies)

        # A `fill` that called itself would be a cycle, and keep the values for the collector.
        args = [fill(x) if type(x) is Slot else map_leaves(fill, x) for x in self.call.args]
        kwargs = self.call.kwargs and map_leaves(fill, self.call.kwargs)
        if self.call.in_place:
            # The value before the write may be wanted again.
            args[0] = self._own_copy(args[0])
        with self.call.draws.revisited() if self.call.draws else nullcontext():
            result = (function or self.call.function)(*args, **kwargs)
        return args[0] if self.call.name == "__setitem__" else result

    def _own_copy(self, written: Tensor) -> Tensor:
        if self.count and self.call.inputs[0] not in self.varying and written.ndim == self.rank:
            written = written.expand(self.count, *written.shape)
        return written.clone()

    @property
    def first(self) -> Tensor:
        return self.varying[self.call.inputs[0]]

    @property
    def shape(self) -> torch.Size:
        """Of one sample's first output."""
        return self.graph.values[self.call.outputs[0]].shape

    @property
    def rank(self) -> int:
        return len(self.shape)

    def spread(self, value: Tensor, varies: bool) -> Tensor:
        return value if varies else value.expand(self.count, *value.shape)


Rule = Callable[[Job], Any]


def one_by_one(job: Job) -> list[Tensor]:
    """The plain form, which any call allows."""
    own = {slot: job.varying[slot] for slot in job.call.inputs if slot in job.varying}
    results = [
        tensors_in(Job(job.call, job.graph, {s: each[k] for s, each in own.items()}, 0).run())
        for k in range(job.count)
    ]
    return [torch.stack(column) for column in zip(*results, strict=True)]


def by_vmap(job: Job) -> Any:
    slots = [slot for slot in dict.fromkeys(job.call.inputs) if slot in job.varying]

    def one(*values: Tensor) -> list[Tensor]:
        own = dict(zip(slots, values, strict=True))
        if job.call.in_place and (written := job.call.inputs[0]) not in own:
            base = job.graph.values[written]
            own[written] = base + values[0].new_zeros((), dtype=base.dtype)
        return tensors_in(Job(job.call, job.graph, own, 0).run())

    return batched(one, *[job.varying[slot] for slot in slots])


def _pointwise(job: Job) -> Any:
    rank = job.rank + 1

    def align(value: Tensor, varies: bool) -> Tensor:
        missing = rank - value.ndim
        return value[(slice(None), *[None] * missing)] if varies and missing > 0 else value

    return job.run(change=align)


def _tanh(job: Job) -> Tensor:
    return quick_tanh(job.first) if job.first.dtype.itemsize >= 4 else job.first.tanh()


def _linear(job: Job) -> Tensor:
    return job.run(products.linear)


def _narrow_linear(job: Job) -> Tensor:
    def turned(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        columns = input.reshape(-1, input.shape[-1]).T
        made = products.product(weight, columns)
        made = made if bias is None else made.add_(bias[:, None])
        return made.view(-1, *input.shape[:-1]).movedim(0, -1)

    return job.run(turned)


def stacked(job: Job) -> list[Tensor]:
    """All samples' rows as one batch, with each tensor that has those rows repeated to match."""
    rows = next(job.varying[slot].shape[1] for slot in job.call.inputs if slot in job.varying)
    alone = kind(job.call) in _BY_ROW

    def stack(value: Tensor, varies: bool) -> Tensor:
        has_rows = not (alone or isinstance(value, torch.nn.Parameter)) and value.shape[:1] == (
            rows,
        )
        if kind(job.call) == "scaled_dot_product_attention":
            has_rows = has_rows and value.ndim == job.rank
        if varies or has_rows:
            value = job.spread(value, varies).flatten(0, 1)
        # A black box may write to what it is given.
        return value.clone() if varies and job.call.name == "black_box" else value

    return [each.unflatten(0, (job.count, -1)) for each in tensors_in(job.run(change=stack))]


def _reshape(job: Job) -> Tensor:
    return job.first.reshape(job.count, *job.shape)


def _later(axis: Any) -> Any:
    return axis + (axis >= 0) if isinstance(axis, int) else [_later(each) for each in axis]


def _along(job: Job) -> Any:
    call = job.call
    axis = _later(call.argument(1, "dim", _ALONG[kind(call)]))

    def shifted(first: Any, *args: Any, **kwargs: Any) -> Any:
        kwargs.pop("dim", None)
        return call.function(first, axis, *args[1:], **kwargs)

    return job.run(shifted, job.spread)


def _split(job: Job) -> Any:
    axis = job.call.argument(2, "dim", 0)
    sizes = [job.graph.values[slot].shape[axis] for slot in job.call.outputs]
    return job.first.split(sizes, _later(axis))


def _transpose(job: Job) -> Tensor:
    return job.first.transpose(*_later(job.call.args[1:]))


def _index(job: Job) -> Tensor:
    index = job.call.args[1]
    return job.first[(slice(None), *(index if isinstance(index, tuple) else [index]))]


def _permute(job: Job) -> Tensor:
    order = job.call.args[1:]
    return job.first.permute(0, *_later(order if isinstance(order[0], int) else order[0]))


def _total(job: Job) -> Tensor:
    return job.call.function(job.first.reshape(job.count, -1), 1)


def _cross_entropy(job: Job) -> Tensor:
    """Along the first axis if the classes are few, or lie there in memory."""
    labels = job.graph.values[job.call.inputs[1]]
    ignored = labels == job.call.kwargs.get("ignore_index", -100)
    axis = -1 if job.first.stride(-1) == 1 and job.first.shape[-1] > _NARROW else 0
    index = labels.masked_fill(ignored, 0).expand(job.count, -1).unsqueeze(axis)
    picked = job.first.movedim(-1, axis).log_softmax(axis).gather(axis, index).squeeze(axis)
    return picked * (ignored.to(picked.dtype) - 1)


def _is_basic(index: Any) -> bool:
    if isinstance(index, tuple):
        return all(map(_is_basic, index))
    return index is None or index is ... or type(index) in (int, slice)


def rule_for(call: Call, graph: Graph, varies: set[int]) -> Rule:
    """`varies` are those of the call's inputs that do."""
    name, values = kind(call), [graph.values[slot] for slot in call.inputs]
    first_only = [slot for slot in call.inputs if slot in varies] == call.inputs[:1]
    made = graph.values[call.outputs[0]]
    if name == "tanh":
        return _tanh
    if name in POINTWISE and (first_only or name not in ("to", "type_as")):
        return _pointwise if "memory_format" not in call.kwargs else by_vmap
    if name == "matmul" and min(value.ndim for value in values) >= 2:
        return _pointwise
    if name in _ALONG and isinstance(call.argument(1, "dim", _ALONG[name]), int | tuple | list):
        return _along
    if name == "scaled_dot_product_attention" and made.ndim > 2:
        return stacked if len({len(value) for value in values[:3]}) == 1 else by_vmap
    if name == "getitem" and call.args[1:] == tuple(map(Slot, varies)):
        return Job.run if values[1].dtype == torch.long else by_vmap
    return _rule_for_first(call, values, made) if first_only and not call.in_place else by_vmap


def _rule_for_first(call: Call, values: list[Tensor], made: Tensor) -> Rule:
    """For a call of which only the first argument varies."""
    name = kind(call)
    if name == "linear":
        return _narrow_linear if values[1].ndim == 2 and len(values[1]) <= _NARROW else _linear
    if name in _ON_LAST_AXES:
        return Job.run
    if name in _BY_ROW and (name[-1] != "d" or made.ndim == int(name[-2]) + 2):
        return stacked
    if name in RESHAPES and made.dtype == values[0].dtype:
        return _reshape
    if name in ("chunk", "split"):
        return _split
    if name == "transpose" and len(call.args) == 3:
        return _transpose
    if name == "permute" and len(call.args) > 1:
        return _permute
    if name in ("sum", "mean") and len(call.args) == 1 and not call.kwargs:
        return _total
    if name == "getitem" and _is_basic(call.args[1]):
        return _index
    if call.function is F.cross_entropy and [value.ndim for value in values] == [2, 1]:
        plain = call.kwargs.get("reduction") == "none" and not call.kwargs.get("label_smoothing")
        return _cross_entropy if plain else by_vmap
    return by_vmap
