"""Scorers whose particles are split among Ray actors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from psotrain._scoring.model import ModelScorer
from psotrain._scoring.network import Batch, take_rows
from psotrain._scoring.pool import Pool, Shared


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
        self.pool = Pool(_ModelWorker(scorer), workers)
        self._table: Batch | None = None
        self._ticket: _Ticket | None = None

    def load(self, table: Batch, rows: Tensor | None, seed: int) -> None:
        last = self._ticket
        data = last.data if last is not None and table is self._table else self.pool.share(table)
        number = 0 if last is None else last.number + 1
        self._table = table
        self._ticket = _Ticket(number, data, None if rows is None else rows.clone(), seed)

    def _map(self, method: str, calls: list[tuple[Any, ...]]) -> list[Any]:
        answers = self.pool.map("score", [(self._ticket, method, *call) for call in calls])
        self._local.loss.count += sum(count for _, count in answers)
        return [losses for losses, _ in answers]

    def score(self, positions: Tensor) -> Tensor:
        # A slice would be pickled with all of its storage.
        shares = [positions[part].clone() for part in self.pool.slices(len(positions))]
        return torch.cat(self._map("score", [(share,) for share in shares if len(share)]))

    def score_parts(self, context: Tensor, candidates: list[Tensor]) -> list[Tensor]:
        by_worker = zip(*(self.pool.slices(len(layer)) for layer in candidates), strict=True)
        calls = [
            (
                context,
                [layer[part].clone() for layer, part in zip(candidates, parts, strict=True)],
                [part.start for part in parts],
            )
            for parts in by_worker
        ]
        return [torch.cat(layer) for layer in zip(*self._map("score_parts", calls), strict=True)]


def score_remotely(pool: Pool, *columns: Tensor) -> Tensor:
    """Split the rows of `columns` among the `score(*columns)` of a pool's workers."""
    parts = [part for part in pool.slices(len(columns[0])) if part.stop > part.start]
    return torch.cat(pool.map("score", [tuple(c[part].clone() for c in columns) for part in parts]))
