"""The column to predict: classes or a quantity, and the way back from a network's outputs."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from psotrain._tables.cells import listed, quoted, spelling
from psotrain._tables.columns import is_near_unique, kind_of, merged_spellings
from psotrain._tables.encoders import Number, category_keys
from psotrain._tables.options import MAX_CATEGORIES, TableError, Task
from psotrain._tables.parser import Parser
from psotrain._tables.table import Column

_MOST_NUMBERED_CLASSES = 20


@dataclass(frozen=True)
class Classes:
    """Output i of the network is the score of `labels[i]`."""

    task: ClassVar[Task] = "classification"
    name: str
    labels: list[str]

    @property
    def width(self) -> int:
        return len(self.labels)

    def encode(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.int64)

    def decode(self, outputs: np.ndarray) -> dict[str, list[str]]:
        odds = np.exp(outputs - outputs.max(axis=1, keepdims=True))
        return {
            "prediction": [self.labels[index] for index in outputs.argmax(axis=1)],
            "probability": [f"{value:.4f}" for value in 1 / odds.sum(axis=1)],
        }


@dataclass(frozen=True)
class Quantity:
    """The one output of the network is the target in standard deviations from its mean."""

    task: ClassVar[Task] = "regression"
    width: ClassVar[int] = 1
    name: str
    mean: float
    scale: float

    def encode(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / self.scale).clip(-1e6, 1e6).astype(np.float32)[:, None]

    def decode(self, outputs: np.ndarray) -> dict[str, list[str]]:
        values = outputs[:, 0].astype(np.float64) * self.scale + self.mean
        # float32 carries six digits of the spread, however large the mean is.
        decimals = 5 - int(np.floor(np.log10(self.scale)))
        return {"prediction": [repr(round(value, decimals)) for value in values.tolist()]}


Target = Classes | Quantity
TARGETS: dict[str, type[Target]] = {"classification": Classes, "regression": Quantity}


class Answers(NamedTuple):
    """The target column as read, before the rows are split."""

    name: str
    values: np.ndarray  # (rows,) quantities or indices into labels; NaN where missing
    labels: list[str] | None
    description: str

    def fit(self, training_values: np.ndarray) -> Target:
        if self.labels is not None:
            return Classes(self.name, self.labels)
        number = Number.fit(self.name, "", training_values)
        return Quantity(self.name, number.mean, number.scale)


def read_answers(column: Column, parser: Parser, task: Task | None, categorical: bool) -> Answers:
    """Read the target, and tell classification from regression unless `task` does."""
    kind, unit = ("category", "") if categorical else kind_of(column, parser)
    if kind == "date" and not unit and task != "classification":
        raise TableError(
            f"the target {quoted(column.name)} holds dates. Choose another column with --target."
        )
    if kind != "number" and task != "regression":
        keys = category_keys(column, parser, exact=categorical)
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys) - {""}))}
        values = np.array([ranks.get(key, np.nan) for key in keys], dtype=float)[column.codes]
        return _classes(column, values, merged_spellings(column, keys))
    values = parser.numbers(column, unit)
    if task == "classification":
        return _classes(column, values, "")
    if task is None and _look_like_classes(values):
        return _classes(column, values, "not a quantity (--task)")
    _distinct(column, values)
    return Answers(column.name, values, None, "target, regression; standardised for training")


def _look_like_classes(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    distinct = np.unique(present)
    few = len(distinct) <= min(_MOST_NUMBERED_CLASSES, max(2, len(present) / 4))
    return few and bool((distinct == distinct.round()).all())


def _distinct(column: Column, values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2:
        content = "one value only" if len(distinct) else "no values"
        raise TableError(
            f"the target {quoted(column.name)} has {content}, so there is nothing to learn. "
            "Choose another column with --target."
        )
    return distinct


def _classes(column: Column, values: np.ndarray, remark: str) -> Answers:
    distinct = _distinct(column, values)
    present = ~np.isnan(values)
    if len(distinct) > MAX_CATEGORIES or len(distinct) == present.sum() > _MOST_NUMBERED_CLASSES:
        raise TableError(
            f"the target {quoted(column.name)} has {len(distinct):,} classes in {present.sum():,} "
            f"rows. Classes must repeat, and the limit is {MAX_CATEGORIES:,}. Choose another "
            "column with --target, or give --task regression if it holds quantities."
        )
    indices = np.where(present, np.searchsorted(distinct, values), np.nan)
    commonest = (np.bincount(column.codes[indices == i]).argmax() for i in range(len(distinct)))
    labels = [spelling(column.values[code]) for code in commonest]
    summary = f"target, {len(labels)} classes: {listed(map(quoted, labels), most=4)}"
    if is_near_unique(np.unique(values[present], return_counts=True)[1].tolist()):
        remark = "most rows have a class of their own, which cannot be learnt (--target)"
    return Answers(column.name, indices, labels, "; ".join(filter(None, (summary, remark))))
