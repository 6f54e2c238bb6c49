"""The search behind `fit`: batches, reviews on all the data, and the best weights kept."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from psotrain._data.convert import fingerprint
from psotrain._data.sources import Draw, Source, Table
from psotrain._run.search import DefaultStop, Report
from psotrain._run.training import Training

#: Rows in a batch when the user does not say: for a sub-swarm per unit, one block, and classic.
_BATCH_ROWS = {"per unit": 512, "cooperative": 256, "classic": 4096}
#: Iterations between reviews of an answer that has not been scored on all the data.
_REVIEW_EVERY = 5
#: The most evaluations that recording and checking a scorer take in an iteration.
_CHECKS = 4


class Candidate(NamedTuple):
    position: Tensor
    cost: float
    validation_cost: float | None

    @property
    def merit(self) -> tuple[float, float]:
        return (self.cost if self.validation_cost is None else self.validation_cost, self.cost)


class FitSearch:
    runs = 1

    def __init__(
        self, training: Training, source: Source, batch_size: int | None, validation: Source | None
    ) -> None:
        self._training, self._source, self._validation = training, source, validation
        self.validates = validation is not None
        self._counted = training.scorer.loss.count
        self.evaluations = np.zeros(1, dtype=np.int64)
        if isinstance(source, Table):
            source.batch_size = batch_size or _BATCH_ROWS["cooperative"]
        training.look_afresh()
        training.load(Draw(source.sample(training.order)), None)
        self.method, self.settings = training.ready(), training.settings
        if isinstance(source, Table) and batch_size is None:
            source.batch_size = _BATCH_ROWS["per unit" if training.per_unit else self.method.name]
        self._key = fingerprint(source.sample(training.order)) if source.is_whole else None
        # A pass over all the data should take a small share of the time.
        self._every = max(_REVIEW_EVERY, source.batches)
        patience = 100 if self.method.name == "classic" else 300
        self.default_stop = DefaultStop(max(patience, 8 * self._every), 20_000)
        self._tally()
        self._dearest_review, self._advanced = 0, False
        self._start = Candidate(training.held, math.inf, math.inf if self.validates else None)
        if self.method.iteration or self.method.start is not None:
            self._start = self._review(self.method.snap(training.held))
        self._kept = self._latest = self._start

    def _cost(self, position: Tensor, source: Source, penalised: bool) -> float:
        training = self._training
        loss = training.scorer.exact(position, source.everything(training.order), penalised)
        self._tally()
        return training.to_cost(loss)

    def _tally(self) -> None:
        count = self._training.scorer.loss.count
        self.evaluations += count - self._counted
        self._counted = count

    def _review(self, position: Tensor, cost: float | None = None) -> Candidate:
        before, whole = int(self.evaluations[0]), cost is None
        cost = self._cost(position, self._source, True) if cost is None else cost
        validation = self._cost(position, self._validation, False) if self._validation else None
        if whole:
            self._dearest_review = max(self._dearest_review, int(self.evaluations[0]) - before)
        return Candidate(position, cost, validation)

    def _better(self, kept: Candidate, new: Candidate) -> Candidate:
        """Whatever validation says, the model never ends worse on its training data."""
        fit = new.cost <= self._start.cost and math.isfinite(new.cost)
        return new if fit and new.merit < kept.merit else kept

    def most_evaluations(self) -> int:
        scorer = self._training.scorer
        # Weights that were last trained on other data have their bests scored again.
        changed = self._key is None or scorer.draws_random or not self._advanced
        passes = (self._source, self._validation)
        review = self._dearest_review or sum(source.batches + 1 for source in passes if source)
        checks = _CHECKS if scorer.loss.reads_weights else 0
        # One review in the iteration, and two in the conclusion.
        return self.method.most_evaluations(changed) + checks + 3 * review

    def advance(self, progress: float | None, active: np.ndarray) -> Report:
        training = self._training
        training.load(self._source.draw(training.order), self._key)
        training.iterate(self.method, self._key, progress)
        self._tally()
        self._advanced = True
        known = self.method.name == "classic" and self._key is not None
        count = self.method.iteration
        # Powers of two as well, so that a short run has a curve.
        due = known or count % self._every == 0 or count.bit_count() == 1
        if due:
            position, cost = self.method.best()
            if not known or cost is None or training.scorer.draws_random:
                self._latest = self._review(position[0, 0])
            elif float(cost) != self._latest.cost:
                self._latest = self._review(position[0, 0], float(cost))
            self._kept = self._better(self._kept, self._latest)
        validation = np.array([self._latest.validation_cost]) if self.validates else None
        return Report(np.array([self._kept.cost]), validation, due)

    def publish(self) -> Tensor:
        return self._put(self._kept)

    def _put(self, candidate: Candidate) -> Tensor:
        if math.isfinite(candidate.cost):
            on_same_data = candidate.cost if self._key is not None else math.inf
            self._training.publish(candidate.position, on_same_data)
        return candidate.position[None]

    def conclude(self) -> tuple[Tensor, np.ndarray]:
        final = self._start
        present = self.method.best()[0][0, 0]
        # A cost from a fast scorer is right only to rounding, so the model has the last word.
        if not (present.equal(self._kept.position) or self._kept is self._start):
            final = self._better(final, self._review(self._kept.position))
        final = self._better(final, self._review(present))
        return self._put(final), np.array([final.cost])

    def state_dict(self) -> dict[str, Any]:
        self.publish()
        candidates = {"start": self._start, "kept": self._kept, "latest": self._latest}
        return {
            "training": self._training.state_dict(),
            "source": [self._source.identity(), self._source.batches],
            **{
                name: [c.position.clone(), c.cost, c.validation_cost]
                for name, c in candidates.items()
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("source") != [self._source.identity(), self._source.batches]:
            raise ValueError(
                "the checkpoint is of a run on other data or with another batch_size; give this "
                "run a checkpoint path of its own"
            )
        training = self._training
        training.load_state_dict(state["training"])
        self.method, self.settings = training.ready(), training.settings
        self._start, self._kept, self._latest = (
            Candidate(position.to(training.held), *costs)
            for position, *costs in (state[name] for name in ("start", "kept", "latest"))
        )
