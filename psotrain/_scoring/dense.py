"""Score whole networks of a dense chain. Activations are (particles, units, rows)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from psotrain._scoring.chain import Chain
from psotrain._scoring.ending import Ending, run_dense, with_ones
from psotrain._scoring.kernels import Product
from psotrain._scoring.loss import Loss
from psotrain._scoring.network import Batch
from psotrain._scoring.tape import chunks
from psotrain._scratch import Scratch

#: Numbers in a chunk's widest tensor: small enough for the cache, large enough for two cores.
CHUNK = 2**21
#: More rows than this are read from memory for each chunk, so fewer and larger chunks pay.
_CACHED_ROWS = 4096
#: Activations from which tanh(x) is taken as 2 sigmoid(2x) - 1, which is several times as fast.
_SIGMOID_FROM = 2**13
#: Multiplications from which it pays to join the first layers of all particles in one matrix.
_JOIN_FROM = 2**19

#: Views of some particles' weights, (particles, units, features), and biases as columns.
_Layer = tuple[Tensor, Tensor | None]


class _Chunk(NamedTuple):
    #: Gives the first layer's output, and whether its activation has been applied.
    first: Callable[[], tuple[Tensor, bool]]
    later: list[_Layer]


class DenseScorer:
    def __init__(self, chain: Chain, loss: Loss, batch: Batch) -> None:
        self._layers = chain.layers
        self._inputs = chain.entry(batch.inputs)
        self._ending = Ending(chain, loss, batch.target, self._inputs)
        self._plans = Scratch(1)

    def __call__(self, positions: Tensor) -> Tensor:
        # A swarm moves in place, so its views last. They also keep the address from reuse.
        place = (positions.data_ptr(), positions.shape, positions.stride())
        parts, swapped = self._plans.get(place, self._plan, positions)
        if len(parts) == 1:
            return self._score(parts[0], swapped)
        return torch.cat([self._score(part, swapped) for part in parts])

    def _plan(self, positions: Tensor) -> tuple[list[_Chunk], bool]:
        (first, *rest), (rows, features) = self._layers, self._inputs.shape
        budget = CHUNK * min(4, max(1, rows // _CACHED_ROWS))
        cuts = chunks(len(positions), max(layer.size for layer in self._layers), budget)
        parts = [[_columns(*layer.take(positions[cut])) for layer in self._layers] for cut in cuts]
        count, units, _ = parts[0][0][0].shape
        activation = first.activation if rest else None
        swapped = activation == "tanh" and positions.dtype == torch.float32
        swapped = swapped and count * units * rows >= _SIGMOID_FROM
        gain = 2 if swapped else 1
        if count * units * rows * features < _JOIN_FROM:
            inputs = self._inputs.T.contiguous()
            firsts = [
                partial(_apart, weight, bias, inputs.expand(len(weight), -1, -1), gain)
                for (weight, bias), *_ in parts
            ]
        else:
            inputs = with_ones(first, self._inputs)
            room = positions.new_empty(count, units, inputs.shape[1])
            product = Product(inputs * gain if swapped else inputs)
            fuse = "sigmoid" if swapped else activation
            firsts = [partial(_joined, part[0], room, product, fuse) for part in parts]
        return [_Chunk(run, part[1:]) for run, part in zip(firsts, parts, strict=True)], swapped

    def _score(self, chunk: _Chunk, swapped: bool) -> Tensor:
        flow, activated = chunk.first()
        for layer, (weight, bias) in zip(self._layers, chunk.later, strict=False):
            if swapped:
                flow = _after_sigmoid(weight, bias, flow if activated else flow.sigmoid_())
            else:
                flow = run_dense(weight, bias, flow if activated else layer.activate(flow))
            activated = swapped = False
        return self._ending(flow)


def _columns(weight: Tensor, bias: Tensor | None) -> _Layer:
    return weight, None if bias is None else bias.unsqueeze(2)


def _apart(weight: Tensor, bias: Tensor | None, inputs: Tensor, gain: int) -> tuple[Tensor, bool]:
    if bias is None:
        return torch.bmm(weight, inputs).mul_(gain), False
    return torch.baddbmm(bias, weight, inputs, beta=gain, alpha=gain), False


def _joined(layer: _Layer, room: Tensor, product: Product, fuse: str | None) -> tuple[Tensor, bool]:
    """Every particle's first layer sees the same input, so all of them are one product."""
    matrix = torch.cat([part for part in layer if part is not None], 2, out=room[: len(layer[0])])
    flow, activated = product(matrix.flatten(0, 1), fuse)
    return flow.view(*matrix.shape[:2], -1), activated


def _after_sigmoid(weight: Tensor, bias: Tensor | None, sigmoids: Tensor) -> Tensor:
    """`run_dense` on 2 * sigmoids - 1, without a pass over them."""
    total = weight.sum(2, keepdim=True)
    return torch.baddbmm(-total if bias is None else bias - total, weight, sigmoids, alpha=2)
