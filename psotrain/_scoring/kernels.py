"""The large matrix product, by the quickest route that this build of torch has."""

import torch
from torch import Tensor

#: Multiplications below which oneDNN's set-up costs more than it saves.
_WORTH_IT = 2**21
_FUSED = ("none", "relu", "tanh", "sigmoid")


def _has_onednn(matrix: Tensor) -> bool:
    return (
        matrix.is_cpu
        and matrix.dtype == torch.float32
        and torch.backends.mkldnn.is_available()
        and bool(torch.backends.mkldnn.enabled)
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    )


def product(left: Tensor, right: Tensor, activation: str | None = None) -> tuple[Tensor, bool]:
    """`left @ right.T`, and whether `activation` has been applied on the way.

    oneDNN's operator is private to torch, so anything unexpected falls back on `@`.
    """
    if left.numel() * len(right) >= _WORTH_IT and _has_onednn(left):
        fused = activation in _FUSED
        try:
            name = activation if fused else "none"
            return torch.ops.mkldnn._linear_pointwise(left, right, None, name, [], ""), fused
        except RuntimeError:
            pass
    return left @ right.T, False
