"""The user's model and loss on a batch, kept up with their changes, and sent to any workers."""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from psotrain._base.trees import tensors_in
from psotrain._cluster.pool import wants_pool
from psotrain._cluster.remote import RemoteModelScorer
from psotrain._data.sources import Draw
from psotrain._scoring.changes import ChangeDetector
from psotrain._scoring.model import ModelScorer
from psotrain._scoring.traceable import Traceable
from psotrain._settings.swarm import Settings


class Workload:
    """The trainer's `Scorer`. `penalty` is the weight decay, signed."""

    def __init__(
        self, model: nn.Module, loss_fn: Callable[..., Any], penalty: float, given: Settings
    ) -> None:
        self.scorer, self._given = ModelScorer(model, loss_fn, penalty), given
        self.weights, self.designs = self.scorer.weights, self.scorer.designs
        # With one of torch's own losses, one value a row is more often a slip than meant.
        unreduced = getattr(loss_fn, "reduction", None) == "none"
        self.scorer.loss.takes_rows = not unreduced or given.asks_for_perturbation
        self.trainable, self.detector = _trainable(model), ChangeDetector(model, loss_fn)
        #: The fingerprint of the loaded batch, if it may come again.
        self.loaded: int | None = None
        #: The number of all rows, if that is known and they hold class labels.
        self.labelled_rows: int | None = None
        self._remote: RemoteModelScorer | None = None

    def has_moved(self) -> bool:
        """Whether the model now has another dtype or device."""
        first = self.weights.parameters[0]
        return first.dtype != self.weights.dtype or first.device != self.weights.device

    def trains_the_same(self) -> bool:
        return list(map(id, _trainable(self.scorer.arguments[0]))) == list(map(id, self.trainable))

    def doubt(self) -> None:
        """The model or the loss may have changed."""
        self.scorer.doubt()
        self.detector = ChangeDetector(*self.scorer.arguments[:2])
        self._unload()

    def _unload(self) -> None:
        self.loaded = None
        if self._remote is not None:
            self._remote.resend()

    def load(self, draw: Draw, key: int | None, seed: int) -> None:
        """Make `draw` the batch to score. `key` is its fingerprint, if it may come again."""
        if key is not None and key == self.loaded and not self.scorer.varies:
            return
        self.loaded = None
        self.scorer.load(draw.batch, seed)
        if wants_pool(self._given):
            if self._remote is None:
                self._remote = RemoteModelScorer(self.scorer, self._given)
                self._close = weakref.finalize(self, self._remote.pool.close)
            self._remote.load(draw.table or draw.batch, draw.rows, seed)
        self.loaded = key

    def release_workers(self) -> None:
        if self._remote is not None:
            self._close()
            self._remote = self.loaded = None

    def recheck(self, around: Tensor) -> bool:
        """Check the fast paths again. If one fails, the batch must be loaded anew."""
        if not (holds := self.scorer.recheck(around, self.detector.is_unchanged())):
            self._unload()
        return holds

    def score(self, positions: Tensor, as_given: bool = False) -> Tensor:
        """Unless `as_given`, the rows that training leaves alone are the model's."""
        positions = positions if as_given else self.weights.settled(positions)
        return (self._remote or self.scorer).score(positions)

    def plain(self, positions: Tensor) -> Tensor:
        return self.scorer.plain(self.weights.settled(positions))

    def traceable(self) -> Traceable:
        def tally(evaluations: int) -> None:
            self.scorer.loss.count += evaluations

        return self.scorer.traceable()._replace(
            tally=tally, workers=self._remote, labelled_rows=self.labelled_rows
        )

    def calls(self) -> tuple[str, ...]:
        return self.scorer.calls

    def has_classes(self) -> bool:
        """Zeros and ones, or whole numbers under any loss but the squared error."""
        form, targets = self.scorer.loss.form, tensors_in(self.scorer.batch.target)
        if not targets:
            return False
        if targets[0].is_floating_point() or (form and form.name == "mse_loss"):
            return bool(((targets[0] == 0) | (targets[0] == 1)).all())
        return True

    def unit_blocks(self) -> list[Tensor] | None:
        # A swarm for each unit would call a loss that cannot be batched far too often.
        return None if self.scorer.loss.obstacle else self.scorer.unit_blocks()

    @property
    def has_units(self) -> bool:
        return self.scorer.has_units

    def score_parts(self, context: Tensor, candidates: list[Tensor]) -> list[Tensor]:
        return (self._remote or self.scorer).score_parts(context, candidates)


def _trainable(model: nn.Module) -> list[Tensor]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]
