"""Holding rows out of training."""

from typing import NamedTuple

import numpy as np

from psotrain._tables.options import Task

_FEWEST_ROWS_FOR_TEST = 10
# With fewer, validation rows are too few to choose weights by and too many to spare. A row says
# more about a quantity than about a class, and a network follows the noise in one more readily.
_FEWEST_ROWS_FOR_VALIDATION = {"classification": 200, "regression": 40}
_VALIDATION_SHARE = 0.15


class Split(NamedTuple):
    """Row indices. Validation rows choose among weights; test rows only judge the choice."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def split_rows(targets: np.ndarray, task: Task, test_share: float, seed: int) -> Split:
    """Split at random, with each class in proportion and among the training rows."""
    generator = np.random.default_rng(seed)
    rows = np.arange(len(targets))
    groups = targets if task == "classification" else np.zeros(len(rows))
    share = test_share if len(rows) >= _FEWEST_ROWS_FOR_TEST else 0.0
    rest, test = _hold_out(rows, groups, share, generator)
    share = _VALIDATION_SHARE if len(rest) >= _FEWEST_ROWS_FOR_VALIDATION[task] else 0.0
    return Split(*_hold_out(rest, groups, share, generator), test)


def _hold_out(
    rows: np.ndarray, groups: np.ndarray, share: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's stratified split would refuse a class of one row."""
    shuffled = generator.permutation(rows)
    ordered = shuffled[np.argsort(groups[shuffled], kind="stable")]
    held = np.diff(np.floor(np.arange(len(rows) + 1) * share + 1e-9)) > 0  # evenly spaced
    for start in np.unique(groups[ordered], return_index=True)[1]:
        if held[start]:  # the first row of a group trains, and the next is held out instead
            held[start : start + 2] = [False, True][: len(rows) - start]
    return np.sort(ordered[~held]), np.sort(ordered[held])
