"""The user's loss: called plainly, or for many outputs at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from psotrain._base.trees import map_leaves, tensors_in
from psotrain._base.weights import Weights
from psotrain._recording.tape import Tape, batched
from psotrain._scoring.fused_losses import Form, recognise
from psotrain._scoring.side_effects import snapshot

_POINTWISE_MODULES = (
    *(nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss),
    *(nn.BCELoss, nn.BCEWithLogitsLoss),
)
_POINTWISE_FUNCTIONS = (
    *(F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss),
    *(F.binary_cross_entropy, F.binary_cross_entropy_with_logits),
)
_DIFFERENCES = {"sub", "sub_", "subtract", "__rsub__", *(f.__name__ for f in _POINTWISE_FUNCTIONS)}


def as_scalar(value: Any, like: Weights, source: str) -> Tensor:
    """What a loss or a closure returned, as a tensor of shape ()."""
    try:
        value = (
            value.detach() if torch.is_tensor(value) else torch.tensor(value, dtype=torch.double)
        )
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{source} must return one number; got {repr(value)[:80]}") from None
    if value.numel() != 1:
        raise ValueError(
            f"{source} must return a scalar, of shape (); got shape {tuple(value.shape)}. "
            "Use reduction='mean', or end with .mean()"
        )
    return value.reshape(()).to(like.device, torch.promote_types(like.dtype, torch.float32))


class Loss:
    def __init__(self, function: Callable[[Any, Any], Any], weights: Weights) -> None:
        self._function, self._weights = function, weights
        self._pointwise = isinstance(function, _POINTWISE_MODULES) or any(
            function is known for known in _POINTWISE_FUNCTIONS
        )
        #: How many outputs have been scored.
        self.count = 0
        #: The quick form that it equals, if any.
        self.form: Form | None = None
        #: Why it must be called once per particle, if it must.
        self.obstacle: str | None = None
        self.reads_weights = False

    def __call__(self, output: Any, target: Any) -> Tensor:
        self.count += 1
        return as_scalar(self.unchecked(output, target), self._weights, "loss_fn")

    def unchecked(self, output: Any, target: Any) -> Any:
        return self._function(output, self._fitted(output, target))

    def _fitted(self, output: Any, target: Any) -> Any:
        """Torch's pointwise losses get their targets in the dtype and shape of the output."""
        if not (self._pointwise and torch.is_tensor(output) and torch.is_tensor(target)):
            return target
        if [n for n in output.shape if n != 1] != [n for n in target.shape if n != 1]:
            raise _mismatch(output, target)
        return target.to(output.dtype).reshape(output.shape)

    def examine(self, output: Any, target: Any) -> None:
        """Call the loss once, to learn how it may be called for a whole swarm."""
        tape, target = Tape(), self._fitted(output, target)
        weights = [tape.slot(parameter) for parameter in self._weights.parameters]
        outputs = [tape.slot(tensor) for tensor in tensors_in(output)]
        before = snapshot(self._function)
        self.count += 1
        with tape:
            value = self._function(output, target)
        _check_broadcast(tape, outputs, tensors_in(target))
        as_scalar(value, self._weights, "loss_fn")
        self.reads_weights = bool(tape.downstream(weights)[0])
        result = [tape.slot(tensor) for tensor in tensors_in(value)]
        self.obstacle = tape.obstacle(outputs + weights, result)
        if snapshot(self._function) != before:
            self.obstacle = "it keeps state between calls"
        plain = self.obstacle is None and not self.reads_weights
        self.form = recognise(self._function, tape, output, target, value) if plain else None

    def many(self, outputs: Any, target: Any) -> Tensor:
        """The losses of outputs that lead with an axis of particles."""
        count = len(tensors_in(outputs)[0])
        if self.obstacle is None:
            try:
                losses = batched(lambda output: self.unchecked(output, target), outputs)
            except Exception as error:
                # If the fault is the user's own, the plain calls below raise it again.
                self.obstacle = f"vmap cannot run it ({first_line(error)})"
            else:
                self.count += count
                return losses.reshape(count)
        return torch.stack([self(_member(outputs, index), target) for index in range(count)])


def _member(outputs: Any, index: int) -> Any:
    return map_leaves(lambda leaf: leaf[index] if torch.is_tensor(leaf) else leaf, outputs)


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0][:120]


def _mismatch(output: Tensor, target: Tensor) -> ValueError:
    return ValueError(
        f"the loss compares outputs of shape {tuple(output.shape)} with targets of shape "
        f"{tuple(target.shape)}, which would broadcast; give both the same shape"
    )


def _check_broadcast(tape: Tape, outputs: list[int], targets: list[Tensor]) -> None:
    """Refuse a difference between an (n, 1) and an (n,), which compares all rows with all."""
    from_output = tape.downstream(outputs)[1]
    from_target = tape.downstream(map(tape.slot, targets))[1]
    for call in tape.calls:
        if call.name in _DIFFERENCES and len(call.inputs) >= 2:
            for a, b in (call.inputs[:2], call.inputs[1::-1]):
                output, target = tape.values[a], tape.values[b]
                crossed = sorted([output.shape, target.shape], key=len)
                n = output.numel()
                paired = a in from_output and b in from_target - from_output
                if paired and n > 1 and crossed == [(n,), (n, 1)]:
                    raise _mismatch(output, target)
