"""Score whole networks of a dense chain. Activations are (particles, units, rows)."""

import torch
from torch import Tensor

from psotrain._scoring.chain import Chain
from psotrain._scoring.ending import Ending, run_dense, with_ones
from psotrain._scoring.kernels import product
from psotrain._scoring.loss import Loss
from psotrain._scoring.network import Batch
from psotrain._scoring.tape import chunks

#: Numbers in a chunk's widest tensor: small enough for the cache, large enough for two cores.
CHUNK = 2**20


class DenseScorer:
    def __init__(self, chain: Chain, loss: Loss, batch: Batch) -> None:
        self._first, *self._rest = chain.layers
        entry = chain.entry(batch.inputs)
        self._inputs = with_ones(self._first, entry).contiguous()
        self._ending = Ending(chain, loss, batch.target, entry)
        widest = len(entry) * max(len(layer.weight) for layer in chain.layers)
        self._size = max(widest, self._first.weight.numel())

    def __call__(self, positions: Tensor) -> Tensor:
        if len(positions) * self._size <= CHUNK:
            return self._score(positions)
        parts = chunks(len(positions), self._size, CHUNK)
        return torch.cat([self._score(positions[part]) for part in parts])

    def _score(self, positions: Tensor) -> Tensor:
        # Every particle's first layer sees the same input, so all of them are one product.
        layer = self._first
        weight, bias = layer.take(positions)
        stacked = weight if bias is None else torch.cat([weight, bias.unsqueeze(2)], 2)
        fuse = layer.activation if self._rest else None
        flow, activated = product(stacked.flatten(0, 1), self._inputs, fuse)
        flow = flow.view(*weight.shape[:2], -1)
        for following in self._rest:
            flow = run_dense(
                *following.take(positions), flow if activated else layer.activate(flow)
            )
            layer, activated = following, False
        return self._ending(flow)
