"""Turn arrays, frames and nested containers into checked tensors."""

import zlib
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain._base.trees import leaves, tensors_in
from psotrain._base.weights import Weights
from psotrain._data.batch import Batch

#: Rows looked at to tell one large data set from another.
_SAMPLED_ROWS = 1024


def to_batch(X: Any, y: Any, like: Weights) -> Batch:
    """Data on the model's device, with floats in its dtype and integers as int64."""
    return Batch(_convert(X, "X", like), _convert(y, "y", like))


def _convert(node: Any, name: str, like: Weights) -> Any:
    if isinstance(node, Tensor):
        return _placed(node, like)
    if isinstance(node, Mapping):
        return {key: _convert(item, name, like) for key, item in node.items()}
    if hasattr(node, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    if hasattr(node, "__array__") or _holds_scalars(node):
        return _placed(_from_array(node, name), like)
    if isinstance(node, tuple | list):
        items = [_convert(item, name, like) for item in node]
        return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
    return node


def _holds_scalars(node: Any) -> bool:
    if not isinstance(node, list | tuple):
        return False
    if any(getattr(item, "ndim", 0) for item in node[1:8]):
        return False
    return not node or isinstance(node[0], Number | str) or _holds_scalars(node[0])


def _from_array(values: Any, name: str) -> Tensor:
    try:
        array = np.asarray(values)
        array = array.astype(np.float64) if array.dtype == object else array
        # torch cannot share memory that is read-only or runs backwards.
        return torch.from_numpy(np.require(array, requirements=["C", "W"]))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers; encode text labels as 0, 1, 2... "
            f"({str(error)[:80]})"
        ) from None


def _placed(tensor: Tensor, like: Weights) -> Tensor:
    dtype = tensor.dtype
    if tensor.is_floating_point():
        dtype = like.dtype
    elif dtype != torch.bool and not tensor.is_complex():
        dtype = torch.long
    same = tensor.dtype == dtype and tensor.device == like.device
    if tensor.requires_grad and not (same and tensor.is_leaf):
        tensor = tensor.detach()
    return tensor if same else tensor.to(like.device, dtype)


def count_rows(batch: Batch, names: tuple[str, str] = ("X", "y")) -> int:
    """Check a batch, and return its length; 0 if it cannot be cut into rows."""
    lengths = []
    for name, node in zip(names, batch, strict=True):
        for tensor in tensors_in(node):
            _check_finite(tensor, name)
            lengths += [(name, len(tensor))] if tensor.ndim else []
    if not tensors_in(batch.inputs):
        raise TypeError(
            f"{names[0]} must hold tensors or arrays; got {type(batch.inputs).__name__}"
        )
    counts = {count for _, count in lengths}
    if 0 in counts:
        raise ValueError(f"{names[0]} or {names[1]} has no rows")
    if len(counts) <= 1:
        return counts.pop() if counts else 0
    # Recurrent and attention layers take (time, rows, features) unless told otherwise.
    first = tensors_in(batch.inputs)[0]
    if first.ndim == 3 and counts == set(first.shape[:2]):
        return 0
    found = ", ".join(f"{name} has {count}" for name, count in lengths)
    raise ValueError(f"the data must all have the same number of rows, but {found}")


def _check_finite(tensor: Tensor, name: str) -> None:
    # The sum is finite only if every term is, and it needs no second copy of the data.
    if not tensor.is_floating_point() or tensor.sum().isfinite():
        return
    if len(places := (~torch.atleast_1d(tensor).isfinite()).nonzero()):
        raise ValueError(
            f"{name} holds NaN or infinity, first in row {int(places[0, 0])}; "
            "remove or fill those values"
        )


def fingerprint(batch: Batch, sampled: bool = False) -> int:
    """A number that differs for different data. Identity would miss a refilled buffer."""
    total = 0
    for tensor in leaves(batch):
        if not isinstance(tensor, Tensor):
            is_value = isinstance(tensor, Number | str) and not sampled
            total = zlib.crc32(repr(tensor).encode(), total) if is_value else total
            continue
        if sampled and tensor.ndim:
            total = zlib.crc32(repr(tuple(tensor.shape)).encode(), total)
            tensor = tensor[:: -(-len(tensor) // _SAMPLED_ROWS)]
        try:
            total = zlib.crc32(tensor.numpy().data, total)
        except (TypeError, BufferError, RuntimeError):
            # On another device, in a type that NumPy lacks, or not in one piece.
            tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
            total = zlib.crc32(np.ascontiguousarray(tensor.numpy(force=True)).data, total)
    return total
