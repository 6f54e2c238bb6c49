"""Many versions of one model, each answering its own observation, in one forward pass."""

import functools
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor, nn

from psotrain._scoring import check
from psotrain._tracing.calls import batched
from psotrain._tracing.chain import Chain, find_chain
from psotrain._tracing.network import Network
from psotrain._tracing.obstacles import CannotBatch
from psotrain._tracing.tape import Tape

#: From observations (n, ...) to outputs (n, outputs); row i is answered by position i.
Forward = Callable[[Tensor], Tensor]


class Policies:
    """Picks the quickest way that gives what the model gives on `samples`, some observations.

    Use `bind` and what it returns within `network.evaluating()` and `weights.borrowed()`.
    """

    def __init__(self, model: nn.Module, samples: Tensor, outputs: int) -> None:
        self._arguments = (model, samples, outputs)
        self.network = Network(model)
        self.weights = self.network.weights
        with self.network.evaluating():
            check_policy(model, samples[:1].clone(), outputs)
        recording = self.network.record(samples[:1].clone())
        self.chain: Chain | None = None
        with suppress(CannotBatch):
            self.chain = None if self.network.draws_random else find_chain(recording)
        fast = (self._dense, functools.partial(self._replayed, recording))
        self.bind: Callable[[Tensor], Forward] = next(
            (bind for bind in fast if self._agrees(bind, samples)), self._plain
        )

    def __reduce__(self) -> tuple[type, tuple[nn.Module, Tensor, int]]:
        return Policies, self._arguments

    def _dense(self, positions: Tensor) -> Forward:
        chain = self.chain
        if chain is None or not chain.is_dense or chain.head is not None or chain.prefix.calls:
            raise CannotBatch("not Linear layers alone")
        layers = [(*layer.take(positions), layer.activate) for layer in chain.layers]

        def forward(flow: Tensor) -> Tensor:
            for weight, bias, activate in layers:
                # Unlike bmm, this rounds a row alike whatever other rows are beside it.
                flow = (weight * flow.unsqueeze(1)).sum(2)
                flow = activate(flow if bias is None else flow.add_(bias))
            return flow

        return forward

    def _replayed(self, tape: Tape, positions: Tensor) -> Forward:
        sources, outputs = [*tape.sources, *tape.inputs], [tape.slot(tape.output)]
        program = tape.program(sources, outputs)
        if self.weights.aliased or tape.obstacle(sources, outputs) or tape.overwritten(program):
            raise CannotBatch("the recording does not stand for the model")
        parts = self.weights.split(positions)
        return lambda seen: batched(program, *parts, seen.unsqueeze(1))[0].reshape(len(seen), -1)

    def _plain(self, positions: Tensor) -> Forward:
        def one(position: Tensor, observation: Tensor) -> Tensor:
            self.weights.write(position)
            return self.network.model(observation[None]).flatten().clone()

        return lambda seen: torch.stack([one(*pair) for pair in zip(positions, seen, strict=True)])

    def _agrees(self, bind: Callable[[Tensor], Forward], samples: Tensor) -> bool:
        def outputs(bind: Callable[[Tensor], Forward], positions: Tensor) -> Tensor:
            """Of each position, on all the samples."""
            forward = bind(positions.repeat_interleave(len(samples), 0))
            return forward(torch.cat([samples] * len(positions))).reshape(len(positions), -1)

        fast, plain = (functools.partial(outputs, each) for each in (bind, self._plain))
        with self.network.evaluating(), self.weights.borrowed():
            return check.fault(fast, plain, self.weights) is None


def check_policy(model: nn.Module, observation: Tensor, outputs: int) -> None:
    """Refuse a model that does not map `observation`, a batch of one, to `outputs` numbers."""
    wanted = f"model must map observations {('n', *observation.shape[1:])} to ('n', {outputs})"
    wanted = wanted.replace("'", "")
    try:
        output = model(observation)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{wanted}; with n = 1 it raised: {error}") from error
    if not isinstance(output, Tensor) or output.numel() != outputs:
        got = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(f"{wanted}; with n = 1 it returned {got}")
