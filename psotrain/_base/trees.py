"""Tensors inside nested tuples, lists and dicts, and even chunks of many things."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from torch import Tensor

_Part = TypeVar("_Part")
_SEQUENCES, _CONTAINERS = (tuple, list), (tuple, list, dict)


def map_leaves(function: Callable[[Any], Any], node: Any) -> Any:
    """Apply `function` to the leaves of nested tuples, lists and dicts, keeping their types."""
    if isinstance(node, _SEQUENCES):
        items = [map_leaves(function, item) for item in node]
        return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
    if isinstance(node, dict):
        entries = {key: map_leaves(function, item) for key, item in node.items()}
        return entries if type(node) is dict else _same_mapping(node, entries)
    return function(node)


def _same_mapping(model: dict[Any, Any], entries: dict[Any, Any]) -> dict[Any, Any]:
    try:
        return type(model)(entries)
    except TypeError:
        return entries


def copied(node: Any) -> Any:
    return map_leaves(lambda x: x.detach().clone() if isinstance(x, Tensor) else x, node)


def leaves(node: Any) -> list[Any]:
    if isinstance(node, _CONTAINERS):
        items = node.values() if isinstance(node, dict) else node
        return [leaf for item in items for leaf in leaves(item)]
    return [node]


def tensors_in(node: Any) -> list[Tensor]:
    if isinstance(node, Tensor):
        return [node]
    if isinstance(node, _CONTAINERS):
        items = node.values() if isinstance(node, dict) else node
        return [tensor for item in items for tensor in tensors_in(item)]
    return []


def chunks(count: int, elements_each: int, budget: int) -> Iterator[slice]:
    """Even slices of range(count), each of at most `budget` elements or else of one item."""
    pieces = -(-count // max(1, budget // max(1, elements_each)))
    size = -(-count // max(1, pieces))
    return (slice(start, start + size) for start in range(0, count, max(1, size)))


def gathered(function: Callable[[_Part], Tensor], parts: Sequence[_Part], count: int) -> Tensor:
    """The results of `function` on each of `parts`, joined to a tensor of `count` rows.

    No result outlives its turn. Small blocks left between large freed ones keep the allocator
    from reusing those, and the heap then grows by a chunk's temporaries for each chunk.
    """
    piece = function(parts[0])
    if len(parts) == 1:
        return piece
    whole, filled = piece.new_empty(count, *piece.shape[1:]), 0
    for index, part in enumerate(parts):
        piece = function(part) if index else piece
        whole[filled : (filled := filled + len(piece))] = piece
        del piece
    return whole
