"""The record of each run, iteration by iteration."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


class History:
    def __init__(self, runs: int, names: list[str]) -> None:
        self.runs: list[dict[str, list[Any]]] = [{name: [] for name in names} for _ in range(runs)]

    def append(self, active: np.ndarray, row: dict[str, np.ndarray | Tensor]) -> None:
        """Add `row`, whose values lead with an axis of runs, for the runs that are active."""
        indices = active.nonzero()[0].tolist()
        for name, values in row.items():
            entries = values.tolist() if values.ndim == 1 else values
            for index in indices:
                self.runs[index][name].append(entries[index])

    def state_dict(self) -> list[dict[str, Any]]:
        return [{name: _pack(column) for name, column in run.items()} for run in self.runs]

    def load_state_dict(self, state: list[dict[str, Tensor]]) -> None:
        if set(state[0]) != set(self.runs[0]):
            differing = ", ".join(sorted(set(state[0]) ^ set(self.runs[0])))
            raise ValueError(
                f"the checkpoint and this run differ in whether they record {differing}; "
                "resume with the same validation and record_positions"
            )
        self.runs = [
            {name: rows.tolist() if rows.ndim == 1 else list(rows) for name, rows in run.items()}
            for run in state
        ]


def _pack(column: list[Any]) -> Tensor | np.ndarray:
    return torch.stack(column) if column and isinstance(column[0], Tensor) else np.array(column)
