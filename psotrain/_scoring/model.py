"""Score a model on batches, by the fastest scorer that gives the plain loop's losses."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from psotrain._base.seeding import Bookmark, global_generators
from psotrain._base.trees import map_leaves, tensors_in
from psotrain._data.batch import Batch
from psotrain._recording.chain import Chain, NotAChain, find_chain
from psotrain._recording.network import Network, Recording
from psotrain._scoring.convolutions import ConvolutionScorer
from psotrain._scoring.dense import DenseScorer
from psotrain._scoring.loss import Loss
from psotrain._scoring.replay import CannotBatch, Replay
from psotrain._scoring.units import UnitScorer

_SHAPES_KEPT = 16


class Choice(NamedTuple):
    """A scorer's name and why it was chosen. docs/training.md lists the names."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


class ModelScorer:
    """`load` a batch, then `score` positions on it. `penalty` is the weight decay, signed."""

    def __init__(self, model: nn.Module, loss_fn: Callable[..., Any], penalty: float) -> None:
        self._arguments = (model, loss_fn, penalty)
        self.network = Network(model)
        self.weights = self.network.weights
        self.loss = Loss(loss_fn, self.weights)
        self._penalty = self.weights.matrices() * (penalty / 2) if penalty else None
        self.forget()

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelScorer, self._arguments

    def forget(self) -> None:
        """Look at the model and the loss afresh on the next batch."""
        self._examined = self._wants_floats = self._verified = self.draws_random = False
        self._no_chain: str | None = None
        self._no_vmap: str | None = None
        self._chains: dict[Any, Chain] = {}
        self._chain: Chain | None = None
        self._batch = Batch(None, None)
        self._clear()

    def _clear(self) -> None:
        self._whole: DenseScorer | ConvolutionScorer | None = None
        self._units: UnitScorer | None = None
        self._replay: Replay | None = None

    def load(self, batch: Batch, seed: int = 0) -> None:
        self.network.seed = seed
        if not self._examined:
            self._examine(batch)
        self._batch = self._usable(batch)
        self._clear()
        self._chain = None if self._no_chain else self._chain_for(self._batch.inputs)

    def _usable(self, batch: Batch) -> Batch:
        return self.network.as_floats(batch) if self._wants_floats else batch

    def _examine(self, batch: Batch) -> None:
        usable = self.network.with_usable_inputs(batch)
        self._wants_floats = usable is not batch
        with self.network.evaluating():
            before = Bookmark(global_generators(self.weights.device))
            self.loss.examine(self.network.forward(usable.inputs), usable.target)
            self.draws_random = before.was_left()
        if self.loss.reads_weights:
            self._no_chain = "the loss reads the weights"
            self._no_vmap = self.loss.obstacle and f"the loss: {self.loss.obstacle}"
        if self.weights.aliased:
            self._no_chain = "distinct parameters share memory"
        self._examined = True

    def _chain_for(self, inputs: Any) -> Chain | None:
        shapes = repr(map_leaves(lambda x: (x.shape, x.dtype) if torch.is_tensor(x) else x, inputs))
        if shapes in self._chains:
            return self._chains[shapes]
        try:
            chain = find_chain(self.network.record(inputs), self.weights)
        except NotAChain as reason:
            self._no_chain = str(reason)
            return None
        # A constant of unknown origin might have been made from this batch.
        if not chain.prefix.constants and len(self._chains) < _SHAPES_KEPT:
            self._chains[shapes] = chain
        return chain

    def choice(self, per_unit: bool) -> Choice | None:
        """The scorer in use for the loaded batch."""
        if not self._examined:
            return None
        if per_unit:
            name, reason = "per unit", "the model is a chain of layers"
        elif self._chain is not None and self._chain.is_dense:
            name, reason = "dense chain", "the model is Linear layers and elementwise steps"
        elif self._chain is not None:
            name, reason = "convolution chain", "the model is convolutions, then Linear layers"
        elif self._no_vmap:
            return Choice("loop", f"the model cannot be batched: {self._no_vmap}")
        else:
            name, reason = "vmap", f"not a chain of layers: {self._no_chain}"
        if self.loss.obstacle:
            reason += f"; the loss is called once per particle, as {self.loss.obstacle}"
        return Choice(name, reason)

    def score(self, positions: Tensor) -> Tensor:
        """From positions (n, count) to their losses (n,) on the loaded batch."""
        losses = self._unpenalised(positions)
        return losses if self._penalty is None else losses + positions.square() @ self._penalty

    def _unpenalised(self, positions: Tensor) -> Tensor:
        if self._whole is None and self._chain is not None:
            kind = DenseScorer if self._chain.is_dense else ConvolutionScorer
            self._whole = kind(self._chain, self.loss, self._batch)
        if self._whole is not None:
            return self._whole(positions)
        if not self._no_vmap:
            try:
                return self._vmap(positions)
            except CannotBatch as reason:
                self._no_vmap = str(reason)
        with self.weights.borrowed():
            return torch.stack([self._plain(position, [self._batch]) for position in positions])

    def _vmap(self, positions: Tensor) -> Tensor:
        if self._replay is None:
            self._replay = self._record()
        with self.network.evaluating():
            if not self.loss.reads_weights:
                return self._replay(positions, lambda out: self.loss.many(out, self._batch.target))
            losses = self._replay(positions)
        self.loss.count += len(positions)
        return losses

    def _record(self) -> Replay:
        inputs, target = self._batch

        def then(output: Any) -> Any:
            return self.loss(output, target) if self.loss.reads_weights else output

        recording: Recording = self.network.record(inputs, then)
        replay = Replay(recording.tape, recording.weights, recording.output, self.weights)
        if not self._verified and not recording.draws_random:
            with self.network.evaluating():
                replay.verify(lambda: then(self.network.forward(inputs)))
        self._verified = True
        return replay

    def exact(self, position: Tensor, batches: Iterable[Batch], penalised: bool = True) -> Tensor:
        """The loss of one position over several batches, from the model itself."""
        with self.weights.borrowed():
            loss = self._plain(position, map(self._usable, batches))
        if penalised and self._penalty is not None:
            return loss + position.square() @ self._penalty
        return loss

    def _plain(self, position: Tensor, batches: Iterable[Batch]) -> Tensor:
        self.weights.write(position)
        with self.network.evaluating():
            pairs = [(self.network.forward(inputs), target) for inputs, target in batches]
            if len(pairs) == 1:
                return self.loss(*pairs[0])
            # A metric or a sum over all rows is no mean of its values on the batches.
            if (joined := _join(pairs)) is not None:
                return self.loss(*joined)
            rows = [len(tensors_in(pair)[0]) for pair in pairs]
            losses = [self.loss(*pair) * count for pair, count in zip(pairs, rows, strict=True)]
            return torch.stack(losses).sum() / sum(rows)

    def unit_blocks(self) -> list[Tensor] | None:
        """For each trained layer of a chain, its units' places in a position; else None."""
        if self._chain is None:
            return None
        return [layer.units() for layer in self._chain.layers if layer.is_trained]

    def _unit_scorer(self) -> UnitScorer:
        if self._chain is None:
            raise ValueError(
                f"this swarm has a sub-swarm per unit, but on this batch {self._no_chain}"
            )
        if self._units is None:
            self._units = UnitScorer(self._chain, self.loss, self._batch)
        return self._units

    def designs(self, context: Tensor) -> list[Tensor]:
        return self._unit_scorer().designs(context)

    def score_parts(
        self, context: Tensor, candidates: list[Tensor], firsts: list[int] | None = None
    ) -> list[Tensor]:
        """See `UnitScorer`."""
        firsts = firsts or [0] * len(candidates)
        losses = self._unit_scorer()(context, candidates, firsts)
        if self._penalty is None:
            return losses
        whole = context.square() @ self._penalty
        work = zip(losses, candidates, firsts, self.unit_blocks() or (), strict=True)
        for loss, points, first, block in work:
            index = block[first : first + len(points), None]
            loss += whole + (
                (points.square() - context[index].square()) * self._penalty[index]
            ).sum(2)
        return losses


def _join(pairs: list[tuple[Any, Any]]) -> tuple[Any, Any] | None:
    """Outputs and targets of several batches as one, or None if they do not fit together."""
    columns = list(zip(*map(tensors_in, pairs), strict=False))
    rows = [len(tensor) if tensor.ndim else -1 for tensor in columns[0]]
    for column in columns:
        shapes = [tuple(tensor.shape) for tensor in column]
        if shapes != [(count, *shapes[0][1:]) for count in rows]:
            return None
    joined = iter([torch.cat(column) for column in columns])
    return map_leaves(lambda leaf: next(joined) if torch.is_tensor(leaf) else leaf, pairs[0])
