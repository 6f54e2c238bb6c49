"""Which row holds the names of the columns, judged from the first rows of a file."""

from collections.abc import Sequence
from itertools import zip_longest

from psotrain._tables.cells import (
    MISSING_AMONG_NUMBERS,
    Cell,
    is_blank,
    loose_key,
    quoted,
    spelling,
)
from psotrain._tables.dates import is_date
from psotrain._tables.numbers import is_number
from psotrain._tables.options import TableError
from psotrain._tables.table import Row

_SAMPLE_ROWS = 100


class _Sample:
    """The first rows of a file, and what the lower half of them says of each column."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows[:_SAMPLE_ROWS]
        lower = self.rows[len(self.rows) // 2 :]
        columns = list(zip_longest(*(row.cells for row in lower), fillvalue=""))
        self.width = sum(not all(map(is_blank, column)) for column in columns)
        self.typed = {i for i, column in enumerate(columns) if _mostly_values(column)}

    def is_wide(self, row: Row) -> bool:
        return _filled(row) > self.width / 2

    def typed_cells(self, row: Row) -> list[Cell]:
        """What a row holds in the columns of numbers and dates."""
        return [cell for i, cell in enumerate(row.cells) if i in self.typed and _is_present(cell)]

    def is_data(self, row: Row) -> bool:
        cells = self.typed_cells(row)
        return self.is_wide(row) and bool(cells) and all(map(_is_value, cells))

    def begins_with_index(self) -> bool:
        keys = self.below(len(self.rows) // 2, 0)
        return all(key.isdecimal() for key in keys) and len(set(keys)) == len(keys)

    def below(self, position: int, index: int) -> list[str]:
        rows = self.rows[position + 1 :]
        return [loose_key(row.cells[index]) for row in rows if index < len(row.cells)]


def find_header(rows: list[Row], expected: Sequence[str]) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row is a header."""
    sample = _Sample(rows)
    named = _row_with_names(sample, expected)
    if named is not None:
        return named, True
    first_data = next((i for i, row in enumerate(sample.rows) if sample.is_data(row)), None)
    if first_data is None:
        start = next((i for i, row in enumerate(sample.rows) if sample.is_wide(row)), 0)
        return start, not _recurs_below(sample, start)
    candidates = [i for i, row in enumerate(rows[:first_data]) if _may_be_header(sample, row)]
    if candidates:
        return max(candidates, key=lambda i: _header_rank(rows, i)), True
    return _start_without_words(sample, first_data)


def is_units_row(body: list[Row]) -> bool:
    """Whether the first row has only words, in two or more columns of numbers or dates."""
    if len(body) < 3:
        return False
    cells = _Sample(body).typed_cells(body[0])
    return len(cells) >= 2 and not any(map(_is_value, cells))


def _row_with_names(sample: _Sample, expected: Sequence[str]) -> int | None:
    """The first row that has most of the expected names, if they cannot be mistaken for data."""
    keys = {loose_key(name) for name in expected}
    if len(keys) < 2 or all(map(is_number, expected)):
        return None
    for position, row in enumerate(sample.rows):
        found = keys.intersection(map(loose_key, row.cells))
        if len(found) > len(keys) / 2 and not all(map(is_number, found)):
            return position
    return None


def _may_be_header(sample: _Sample, row: Row) -> bool:
    """Whether a row has words above the numbers, or a blank if those are only a saved index."""
    above_index = sample.typed == {0} and is_blank(row.cells[0]) and sample.begins_with_index()
    return sample.is_wide(row) and (_has_words(sample, row) or above_index)


def _header_rank(rows: list[Row], position: int) -> tuple[int, bool, int]:
    """Most distinct names; then a row after a gap, not export details; then above the units."""
    names = {spelling(cell) for cell in rows[position].cells} - {""}
    after_gap = position > 0 and rows[position].number > rows[position - 1].number + 1
    return len(names), after_gap, -position


def _start_without_words(sample: _Sample, first_data: int) -> tuple[int, bool]:
    """No row has words above the numbers: there is no header, or its names are numbers."""
    start = first_data
    while start and not _is_title(sample, sample.rows[start - 1]):
        start -= 1
    row = sample.rows[start]
    texts = [spelling(cell) for cell in row.cells if not is_blank(cell)]
    if len(texts) > 2 and texts == [str(number) for number in range(len(texts))]:
        return start, True  # the names that pandas gives
    odd = [cell for i, cell in enumerate(row.cells) if _stands_alone(sample, start, i)]
    if odd and not _recurs_below(sample, start):
        raise TableError(
            f"row {row.number} holds numbers like the rows below, but {quoted(odd[0])} looks like "
            f"a column's name. Give --header-row {row.number} if the row is the header, or "
            "--header-row 0 if there is none."
        )
    return start, False


def _stands_alone(sample: _Sample, position: int, index: int) -> bool:
    """Whether a word never comes again, in a column whose other words do."""
    cell, below = sample.rows[position].cells[index], sample.below(position, index)
    repeats = len(below) >= 10 and len(set(below)) <= len(below) / 5
    is_word = index not in sample.typed and _is_present(cell)
    return is_word and repeats and loose_key(cell) not in below


def _is_title(sample: _Sample, row: Row) -> bool:
    """Whether a row above the first full one is something else than data with many gaps."""
    lone_word = _filled(row) == 1 and not sample.typed_cells(row)
    return lone_word or _has_words(sample, row) or len(row.cells) < sample.width


def _filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row.cells)


def _recurs_below(sample: _Sample, position: int) -> bool:
    """Whether most cells of a row come again in their columns, as names would not."""
    cells = sample.rows[position].cells
    again = [loose_key(cell) in sample.below(position, i) for i, cell in enumerate(cells) if cell]
    return sum(again) > len(again) / 2


def _has_words(sample: _Sample, row: Row) -> bool:
    return not all(map(_is_value, sample.typed_cells(row)))


def _mostly_values(column: Sequence[Cell]) -> bool:
    present = [cell for cell in column if _is_present(cell)]
    return sum(map(_is_value, present)) > 0.8 * len(present)


def _is_present(cell: Cell) -> bool:
    return spelling(cell).lower() not in MISSING_AMONG_NUMBERS


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)
