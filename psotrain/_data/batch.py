"""A batch: inputs and a target, each a tensor or a tree of them."""

from typing import Any, NamedTuple

from torch import Tensor

from psotrain._base.trees import map_leaves


class Batch(NamedTuple):
    inputs: Any
    target: Any


def take_rows(batch: Batch, rows: Tensor | slice) -> Batch:
    def take(leaf: Any) -> Any:
        if not isinstance(leaf, Tensor) or not leaf.ndim:
            return leaf
        leaf = leaf.detach() if leaf.requires_grad else leaf
        return leaf[rows] if isinstance(rows, slice) else leaf.index_select(0, rows.to(leaf.device))

    return map_leaves(take, batch)
