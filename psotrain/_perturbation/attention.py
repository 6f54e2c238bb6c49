"""Queries, keys and values are perturbed after the attention that mixes them.

Their own perturbations would reach every later token, each a little, and be lost in each other's
noise. The attention's slopes are derived by hand. They involve no weights.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from psotrain._perturbation.rules import Job
from psotrain._perturbation.subgraph import Subgraph
from psotrain._tracing.graph import SHUFFLES, Graph, kind

#: The most keys. The slopes take memory by their square, as the attention itself may not.
_MOST_KEYS = 1024
_SHUFFLES = SHUFFLES | {"contiguous"}


def _is_shuffle(graph: Graph, at: int) -> bool:
    call = graph.calls[at]
    return len(call.inputs) == 1 and kind(call) in _SHUFFLES


def _users(graph: Graph, slot: int) -> set[int]:
    """The calls that take a value, however it has been cut up and turned on the way."""
    found = set[int]()
    for at in graph.readers[slot]:
        parts = graph.calls[at].outputs
        found.update(*(_users(graph, part) for part in parts) if _is_shuffle(graph, at) else [{at}])
    return found


def attention_output(graph: Graph, sites: Sequence[int]) -> list[int] | None:
    """That of the attention which alone takes the one site, once its heads are joined again."""
    if len(sites) > 1 or len(users := _users(graph, sites[0])) != 1:
        return None
    call = graph.calls[users.pop()]
    if kind(call) != "scaled_dot_product_attention" or len(set(call.inputs[:3])) < 3:
        return None
    queries, keys, values = (graph.values[slot].shape for slot in call.inputs[:3])
    is_mask = Subgraph(graph, sites, call.inputs[3:]).ends
    if is_mask or not queries[:-2] == keys[:-2] == values[:-2] or keys[-2] > _MOST_KEYS:
        return None
    slot = call.outputs[0]
    while len(graph.readers[slot]) == 1 and _is_shuffle(graph, at := graph.readers[slot][0]):
        if graph.values[graph.calls[at].outputs[0]].numel() != graph.values[slot].numel():
            break
        slot = graph.calls[at].outputs[0]
    return [slot]


class ThroughAttention:
    """From the gradient by the `attention_output` to those by the sites."""

    def __init__(self, graph: Graph, output: int, sites: Sequence[int]) -> None:
        self._graph, self._at = graph, _users(graph, sites[0]).pop()
        call = graph.calls[self._at]
        self._to_heads = _Unshuffle(graph, call.outputs[0], [output])
        self._to_sites = {site: _Unshuffle(graph, site, call.inputs[:3]) for site in sites}

    def __call__(self, by_output: Mapping[int, Tensor]) -> dict[int, Tensor]:
        graph, call, mixed = self._graph, self._graph.calls[self._at], self._to_heads(by_output)
        queries, keys, values = (graph.values[slot].to(mixed) for slot in call.inputs[:3])
        # With the identity for its values, an attention gives its weights.
        identity = torch.eye(keys.shape[-2]).to(graph.values[call.inputs[2]])
        weights = Job(call, graph, {call.inputs[2]: identity.expand(*keys.shape[:-1], -1)}, 0).run()
        weights = weights.to(mixed)
        scores = (mixed @ values.mT).mul_(weights)
        scores.addcmul_(weights, scores.sum(-1, keepdim=True), value=-1)
        scores.mul_(call.kwargs.get("scale") or keys.shape[-1] ** -0.5)
        found = scores @ keys, scores.mT @ queries, weights.mT @ mixed
        by_input = dict(zip(call.inputs, found, strict=False))
        return {site: unshuffle(by_input) for site, unshuffle in self._to_sites.items()}


class _Unshuffle:
    """From the gradients by rearranged `parts` of a value to that by the value."""

    def __init__(self, graph: Graph, slot: int, parts: Sequence[int]) -> None:
        value, shuffles = graph.values[slot], Subgraph(graph, [slot], parts)
        numbers = torch.arange(value.numel(), device=value.device).view(1, *value.shape)
        self._shape, self._parts = value.shape, shuffles.ends
        self._places = torch.cat([each.flatten() for each in shuffles(1, lambda *_: numbers)])

    def __call__(self, gradients: Mapping[int, Tensor]) -> Tensor:
        flat = torch.cat([gradients[part].flatten() for part in self._parts])
        return (
            flat.new_zeros(self._shape.numel()).index_add_(0, self._places, flat).view(self._shape)
        )
