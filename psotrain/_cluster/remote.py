"""Scorers whose particles are split among Ray actors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from psotrain._cluster.pool import Pool
from psotrain._cluster.worker import Shared
from psotrain._data.batch import Batch, take_rows
from psotrain._scoring.model import ModelScorer
from psotrain._scoring.side_effects import snapshot


class _Ticket(NamedTuple):
    """Names a batch, so that even a new actor can load it."""

    number: int
    data: Shared
    rows: Tensor | None
    seed: int


class _ModelWorker:
    def __init__(self, scorer: ModelScorer) -> None:
        self._scorer, self._number, self._key = scorer, -1, ""
        self._data = Batch(None, None)

    def score(self, ticket: _Ticket, method: str, *arguments: Any) -> tuple[Any, int]:
        """What the scorer's `method` returns, and how many evaluations that took."""
        if ticket.data.key != self._key:
            self._data, self._key = ticket.data.fetch(), ticket.data.key
        if ticket.number != self._number:
            batch = self._data if ticket.rows is None else take_rows(self._data, ticket.rows)
            self._scorer.load(batch, ticket.seed)
            self._number = ticket.number
        before = self._scorer.loss.count
        return getattr(self._scorer, method)(*arguments), self._scorer.loss.count - before


class RemoteModelScorer:
    """Scores as the local `scorer` would. The model is sent once, and so is each table."""

    def __init__(self, scorer: ModelScorer, workers: int | None) -> None:
        self._local, self.designs = scorer, scorer.designs
        self.pool, self._sent = Pool(_ModelWorker(scorer), workers), self._fixed_state()
        self._table: Batch | None = None
        self._ticket: _Ticket | None = None

    def _fixed_state(self) -> Any:
        """Differs once the user has changed a frozen weight or a buffer between two steps."""
        model = self._local.network.model
        frozen = [parameter for parameter in model.parameters() if not parameter.requires_grad]
        return [snapshot(tensor) for tensor in (*frozen, *model.buffers())]

    def load(self, table: Batch, rows: Tensor | None, seed: int) -> None:
        if (state := self._fixed_state()) != self._sent:
            self.pool.resend(_ModelWorker(self._local))
            self._sent = state
        last = self._ticket
        data = last.data if last is not None and table is self._table else Shared(table)
        self._table, self._ticket = table, _Ticket(last.number + 1 if last else 0, data, rows, seed)

    def _map(self, method: str, calls: list[tuple[Any, ...]]) -> list[Any]:
        answers = self.pool.map([(self._ticket, method, *call) for call in calls])
        self._local.loss.count += sum(count for _, count in answers)
        return [losses for losses, _ in answers]

    def score(self, positions: Tensor) -> Tensor:
        return torch.cat(self._map("score", _shares(self.pool, positions)))

    def score_parts(self, context: Tensor, candidates: list[Tensor]) -> list[Tensor]:
        """Each worker takes a share of every layer's units."""
        calls = []
        for parts in zip(*(self.pool.slices(len(layer)) for layer in candidates), strict=True):
            share = [layer[part] for layer, part in zip(candidates, parts, strict=True)]
            if any(map(len, share)):
                calls.append((context, share, [part.start for part in parts]))
        return [torch.cat(layer) for layer in zip(*self._map("score_parts", calls), strict=True)]


def score_remotely(pool: Pool, *columns: Tensor) -> Tensor:
    """Split the rows of `columns` among the `score(*columns)` of a pool's workers."""
    return torch.cat(pool.map(_shares(pool, *columns)))


def _shares(pool: Pool, *columns: Tensor) -> list[tuple[Any, ...]]:
    parts = [part for part in pool.slices(len(columns[0])) if part.stop > part.start]
    return [tuple(column[part] for column in columns) for part in parts]
