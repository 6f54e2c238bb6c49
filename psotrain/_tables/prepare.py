"""From a Table to the arrays of a training run."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psotrain._tables.cells import listed, quoted, rows_named
from psotrain._tables.columns import Fitted, fit_column
from psotrain._tables.options import ReadOptions, TableError, Task
from psotrain._tables.parser import Parser
from psotrain._tables.preprocessing import Preprocessing
from psotrain._tables.split import Split, split_rows
from psotrain._tables.table import Table
from psotrain._tables.target import Answers, read_answers


@dataclass(frozen=True)
class Dataset:
    inputs: np.ndarray  # (rows, width) of float32
    targets: np.ndarray  # (rows,) of class indices, or (rows, 1) of float32
    split: Split
    preprocessing: Preprocessing
    descriptions: dict[str, str]  # what was done with each column
    notes: list[str]

    def fingerprint(self) -> str:
        """A digest of what training sees, so that a run resumes only on the same data."""
        digest = hashlib.sha256()
        for array in (self.inputs, self.targets, *self.split):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def prepare(
    table: Table,
    options: ReadOptions,
    *,
    target: str | None = None,
    task: Task | None = None,
    ignore: Sequence[str] = (),
    categorical: Sequence[str] = (),
    test_share: float = 0.2,
    seed: int = 0,
) -> Dataset:
    """Split the rows, and fit the preprocessing on the training rows alone."""
    ignored = {table.require(name, "--ignore") for name in ignore}
    forced = {table.require(name, "--categorical") for name in categorical}
    position = _target_position(table, target, ignored)
    parser = Parser(table, options)
    answers = read_answers(table.column(position), parser, task, position in forced)
    table, answers = _answered_rows(table, answers)
    split = _split(table, answers, test_share, seed)

    def fit(index: int) -> Fitted:
        if index == position:
            return Fitted(answers.description)
        if index in ignored:
            return Fitted("left out: --ignore")
        column = table.column(index)
        unnamed = table.has_header and column.name == "column 1"
        return fit_column(column, parser, split.train, categorical=index in forced, unnamed=unnamed)

    fitted = {name: fit(index) for index, name in enumerate(table.names)}
    descriptions = {name: each.description for name, each in fitted.items()}
    encoders = [each.encoder for each in fitted.values() if each.encoder]
    if not encoders:
        reasons = listed(f"{quoted(name)} ({text})" for name, text in descriptions.items())
        raise TableError(f"no column is left to learn from: {reasons}.")
    goal = answers.fit(answers.values[split.train])
    preprocessing = Preprocessing(table.names, encoders, goal, parser.found)
    inputs = preprocessing.encode([each.values for each in fitted.values() if each.encoder])
    if parser.found.decimal == ",":
        table.notes.append("Read numbers with a decimal comma (--decimal).")
    if parser.found.date_order:
        table.notes.append(f"Read dates as {parser.found.date_order} (--date-order).")
    targets = goal.encode(answers.values)
    return Dataset(inputs, targets, split, preprocessing, descriptions, table.notes)


def _target_position(table: Table, target: str | None, ignored: set[int]) -> int:
    if len(table.names) < 2:
        raise TableError(
            f"the table has one column only ({table.listing()}), and training needs inputs and a "
            "target. If the cells were not split, give --delimiter."
        )
    if target is None:
        position = max(set(range(len(table.names))) - ignored, default=0)
        table.notes.append(
            f"The target is {quoted(table.names[position])}, the last column (--target)."
        )
        return position
    position = table.require(target, "--target")
    if position in ignored:
        raise TableError(f"{quoted(target)} is given to both --target and --ignore.")
    return position


def _answered_rows(table: Table, answers: Answers) -> tuple[Table, Answers]:
    gaps = np.isnan(answers.values)
    if not gaps.any():
        return table, answers
    spellings = listed(
        dict.fromkeys(map(quoted, table.cells[gaps, table.names.index(answers.name)]))
    )
    table.notes.append(
        f"Left out {rows_named(table.row_numbers[gaps])}: the target is missing ({spellings})."
    )
    return table.take(~gaps), answers._replace(values=answers.values[~gaps])


def _split(table: Table, answers: Answers, test_share: float, seed: int) -> Split:
    if table.exhaustive:
        table.notes.append("The rows are every possible case, so they serve as test rows too.")
        rows = np.arange(len(table))
        return Split(rows, rows[:0], rows)
    task: Task = "classification" if answers.labels else "regression"
    split = split_rows(answers.values, task, test_share, seed)
    if test_share and not len(split.test):
        table.notes.append("There are too few rows to hold any out, so there is no test figure.")
    return split
