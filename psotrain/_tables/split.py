"""Holding rows out of training."""

from typing import NamedTuple

import numpy as np

_FEWEST_ROWS_FOR_TEST = 10
# With fewer, validation rows are too few to choose weights by and too many to spare.
_FEWEST_ROWS_FOR_VALIDATION = 200
_VALIDATION_SHARE = 0.15


class Split(NamedTuple):
    """Row indices. Validation rows choose among weights; test rows only judge the choice."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def split_rows(groups: np.ndarray, test_share: float, seed: int) -> Split:
    """Split at random, with each group (a class) in proportion and among the training rows."""
    generator = np.random.default_rng(seed)
    rows = np.arange(len(groups))
    share = test_share if len(rows) >= _FEWEST_ROWS_FOR_TEST else 0.0
    rest, test = _hold_out(rows, groups, share, generator)
    share = _VALIDATION_SHARE if len(rest) >= _FEWEST_ROWS_FOR_VALIDATION else 0.0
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
