"""Tensors inside nested tuples, lists and dicts, and even chunks of many things."""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor


def map_leaves(function: Callable[[Any], Any], node: Any) -> Any:
    """Apply `function` to the leaves of nested tuples, lists and dicts, keeping their types."""
    if isinstance(node, tuple | list):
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


def tensors_in(node: Any) -> list[Tensor]:
    if isinstance(node, Tensor):
        return [node]
    if isinstance(node, tuple | list | dict):
        items = node.values() if isinstance(node, dict) else node
        return [tensor for item in items for tensor in tensors_in(item)]
    return []


def chunks(count: int, elements_each: int, budget: int) -> Iterator[slice]:
    """Even slices of range(count), each of at most `budget` elements or else of one item."""
    pieces = -(-count // max(1, budget // max(1, elements_each)))
    size = -(-count // max(1, pieces))
    return (slice(start, start + size) for start in range(0, count, max(1, size)))
