"""The large matrix product, by the quickest route that this build of torch has."""

import torch
from torch import Tensor

#: Multiplications below which oneDNN's set-up costs more than it saves. An activation that it
#: applies on the way counts as so many more.
_WORTH_IT, _ACTIVATION = 2**21, 8
_FUSED = ("none", "relu", "tanh", "sigmoid")


def _has_onednn(matrix: Tensor) -> bool:
    return (
        matrix.is_cpu
        and matrix.dtype == torch.float32
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
    )


class Product:
    """Multiplies matrices with the transpose of one that stays, `right` (rows, features)."""

    def __init__(self, right: Tensor) -> None:
        self._right, self._transposed = right, right.T
        self._packed: Tensor | None = None

    def __call__(self, left: Tensor, activation: str | None = None) -> tuple[Tensor, bool]:
        """`left @ right.T`, and whether `activation` has been applied on the way.

        oneDNN's operators are private to torch, so anything unexpected falls back on `mm`.
        """
        fused, ops = activation in _FUSED, torch.ops.mkldnn
        work = len(left) * len(self._right) * (left.shape[1] + _ACTIVATION * fused)
        if work >= _WORTH_IT and _has_onednn(left):
            try:
                if self._packed is None:
                    self._packed = ops._reorder_linear_weight(self._right, len(left))
                name = activation if fused else "none"
                return ops._linear_pointwise(left, self._packed, None, name, [], ""), fused
            except (AttributeError, RuntimeError):
                pass
        return torch.mm(left, self._transposed), False
