"""The values of a column, read by the conventions of its file."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Literal, TypeVar

import numpy as np

from psotrain._tables import dates, numbers
from psotrain._tables.cells import MISSING, MISSING_AMONG_NUMBERS, Cell, quoted, spelling
from psotrain._tables.options import DateOrder, DecimalMark, ReadOptions, TableError
from psotrain._tables.table import Column, Table

Kind = Literal["number", "date", "category"]
_Convention = TypeVar("_Convention")

_SAMPLE = 200
_FEW_VALUES = 20
_LARGEST = 1e150  # its square, summed over the rows, is still finite


@dataclass
class Conventions:
    """How a file turned out to be written. The training file's settle doubts in later files."""

    delimiter: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    missing: list[str] = field(default_factory=list)


class Parser:
    """Reads the columns of one table.

    A doubt such as 1,234 or 01/02/2024 is settled by a flag, by the rest of the column, by the
    other columns, or by the training file, in that order. Failing all, it is an error.
    """

    def __init__(self, table: Table, options: ReadOptions, trained: Conventions | None = None):
        self._table = table
        self._options = options
        self._trained = trained or Conventions()
        self._pattern = "those of the training file" if trained else "the rest of the column"
        missing = {spelling(text).lower() for text in (*options.missing, *self._trained.missing)}
        self.found = Conventions(table.delimiter, missing=sorted(missing))
        self.missing_categories = MISSING | missing
        self._missing_numbers = MISSING_AMONG_NUMBERS | missing

    def kind(self, column: Column) -> tuple[Kind, str]:
        """What most of a column's cells are, and their unit if they are numbers."""
        step = len(column.cells) // _SAMPLE + 1
        sample = self._present(column.part(slice(None, None, step)))
        if len(sample) < _SAMPLE / 10:  # a sparse column
            sample = self._present(column)
            sample = sample[:: len(sample) // _SAMPLE + 1]
        if sum(map(dates.is_date, sample)) > len(sample) / 2:
            return "date", ""
        units = Counter(map(numbers.unit_of, sample))
        unit = next((unit for unit, _ in units.most_common() if unit), "")
        if units[unit] < units[""]:
            unit = ""  # a stray "12 kg" or "12o" among bare numbers should be looked at
        fitting = sum(units[each] for each in {"", unit})
        if fitting <= len(sample) / 2 or (
            len(set(sample)) <= _FEW_VALUES and self._is_graded(column, unit)
        ):
            return "category", ""
        return "number", unit

    def _present(self, column: Column) -> list[Cell]:
        return column.cells[~column.among(self._missing_numbers)[column.codes]].tolist()

    def _is_graded(self, column: Column, unit: str) -> bool:
        """Whether a column is like "1, 2, 3+": few values, and its words too frequent for slips."""
        if len(column.values) > _FEW_VALUES:
            return False
        words = np.array([numbers.unit_of(value) not in ("", unit) for value in column.values])
        words &= ~column.among(self._missing_numbers)
        return bool(words.any() and column.counts()[words].min() > 1)

    def numbers(self, column: Column, unit: str) -> np.ndarray:
        """(rows,) of float64, with NaN where a cell is missing."""
        mark = self._decimal(column)
        values = self._parse(
            column, "a number", lambda cells: numbers.parse_numbers(cells, mark, unit)
        )
        # --missing -999 also means -999.0.
        values[np.isin(values, numbers.parse_numbers(self.found.missing, mark, unit))] = np.nan
        return values

    def dates(self, column: Column) -> np.ndarray:
        """(rows,) of days since 1970, with NaN where a cell is missing."""
        order = self._date_order(column)
        return self._parse(column, "a date", lambda cells: dates.parse_dates(cells, order))

    def _parse(
        self, column: Column, noun: str, parse: Callable[[list[Cell]], np.ndarray]
    ) -> np.ndarray:
        values = np.concatenate([self._parse_block(block, parse) for block in column.blocks()])
        bad = np.flatnonzero(np.isinf(values))
        if len(bad):
            raise self._unreadable(column, bad, noun)
        return values

    def _parse_block(self, block: Column, parse: Callable[[list[Cell]], np.ndarray]) -> np.ndarray:
        """NaN for a missing cell, and infinity for one that cannot be read."""
        present = ~block.among(self._missing_numbers)
        parsed = parse(list(compress(block.values, present.tolist())))
        values = np.full(len(present), np.nan)
        values[present] = np.where(np.abs(parsed) < _LARGEST, parsed, np.inf)
        return values[block.codes]

    def _unreadable(self, column: Column, bad: np.ndarray, noun: str) -> TableError:
        others = len(bad) - 1
        name = quoted(column.name)
        return TableError(
            f"{column.locate(bad[0])} is not {noun} like {self._pattern}"
            + (f" (nor are {others:,} more)" if others else "")
            + f". Correct it, or give --missing {quoted(column.cells[bad[0]])} or --skip-row. "
            f"When training, --categorical {name} or --ignore {name} also settles it."
        )

    def _decimal(self, column: Column) -> DecimalMark:
        mark = self._options.decimal or numbers.shown_mark(column.cells)
        if mark is None:
            doubt = _first(numbers.is_ambiguous, column)
            if doubt is None:
                return "."
            mark = self._file_decimal
            if mark is None:
                raise TableError(
                    f"{column.locate(doubt)} may have a decimal mark or a thousands separator. "
                    "Give the decimal mark: --decimal . or --decimal ,"
                )
        self.found.decimal = mark
        return mark

    @cached_property
    def _file_decimal(self) -> DecimalMark | None:
        delimiter = self._table.delimiter
        as_trained = self._trained.decimal if delimiter == self._trained.delimiter else None
        # Where commas part the cells, the decimal mark is all but always a point.
        return self._agreed(numbers.shown_mark) or as_trained or ("." if delimiter == "," else None)

    def _date_order(self, column: Column) -> DateOrder:
        order = self._options.date_order or dates.shown_order(column.cells)
        if order is None:
            doubt = _first(dates.is_ambiguous, column)
            if doubt is None:
                return "day-first"
            order = self._agreed(dates.shown_order) or self._trained.date_order
            if order is None:
                raise TableError(
                    f"{column.locate(doubt)} may have the day or the month first. "
                    "Give --date-order day-first or --date-order month-first."
                )
        self.found.date_order = order
        return order

    def _agreed(self, shown: Callable[[Iterable[Cell]], _Convention | None]) -> _Convention | None:
        """The convention that some columns show and none contradicts."""
        found = {shown(cells) for cells in self._table.cells[: 5 * _SAMPLE].T} - {None}
        return found.pop() if len(found) == 1 else None


def _first(test: Callable[[Cell], bool], column: Column) -> int | None:
    return next((index for index, value in enumerate(column.cells) if test(value)), None)
