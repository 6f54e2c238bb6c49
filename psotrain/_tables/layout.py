"""Rows to a table: finds the header, and sets aside titles, units, totals and blank rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from psotrain._tables.cells import Cell, counted, is_blank, loose_key, rows_named, spelling
from psotrain._tables.header import find_header, starts_with_units
from psotrain._tables.options import SPACES, ReadOptions, TableError, check_size
from psotrain._tables.table import Grid, Row, Table, unique_names

_TOTAL_LABELS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"}


def pack(rows: Iterable[Row], skip: Sequence[int], notes: list[str], all_text: bool) -> Grid:
    """The rows that hold something and are not skipped, padded to one width."""
    about, blank, skipped = [], [], set(skip)

    def filled() -> Iterator[Sequence[Cell]]:
        widest = 0
        for number, cells in rows:
            end = next((i for i in range(len(cells), 0, -1) if not is_blank(cells[i - 1])), 0)
            if not end or (len(cells) == 1 and str(cells[0]).startswith("``")):  # a code fence
                blank.append(number)
            elif number not in skipped:
                about.append((number, len(cells), end))
                check_size(len(about), widest := max(widest, len(cells)))
                yield cells

    # Packed text takes a quarter of the memory of Python's strings.
    flat = np.fromiter(chain.from_iterable(filled()), np.dtypes.StringDType() if all_text else "O")
    if not about:
        raise TableError("the file is empty.")
    numbers, lengths, ends = np.array(about).T
    if inner := [number for number in blank if numbers[0] < number < numbers[-1]]:
        notes.append(f"Left out {rows_named(inner)}: blank.")
    cells = np.full((len(about), lengths.max()), "", flat.dtype, order="F")
    cells[np.arange(lengths.max()) < lengths[:, None]] = flat
    return Grid(cells, numbers, lengths, ends)


def build_table(
    grid: Grid,
    options: ReadOptions,
    expected: Sequence[str],
    notes: list[str],
    delimiter: str | None,
) -> Table:
    """Lay out a text file, or a sheet if there is no delimiter. The header may have `expected`."""
    if options.header_row is None:
        start, has_header = find_header(grid, expected, ragged=delimiter != SPACES)
    elif options.header_row and options.header_row not in grid.numbers:
        raise TableError(
            f"--header-row {options.header_row} is blank, skipped or outside the file."
        )
    else:
        start, has_header = int((grid.numbers < options.header_row).sum()), options.header_row > 0
    if start:
        notes.append(
            f"Left out {rows_named(grid.numbers[:start])}: above the table (--header-row)."
        )
    if not has_header and options.header_row is None:
        notes.append("Found no header; the columns go by position (--header-row).")
    names = grid.cells[start, : grid.lengths[start]].tolist() if has_header else []
    body = grid.take(slice(start + has_header, None))
    if has_header and starts_with_units(body):
        notes.append(f"Left out row {body.numbers[0]}: units or more names below the header.")
        body = body.take(slice(1, None))
    if _ends_with_totals(body):
        notes.append(f"Left out row {body.numbers[-1]}: totals.")
        body = body.take(slice(-1))
    if not len(body.cells):
        raise TableError("the table has no rows of data.")
    if delimiter:
        names = ["", *names] if _has_row_names(names, body) else names
        _check_widths(len(names) or body.lengths[0], body, delimiter, notes)
    names, cells = _without_margins(names, body.cells)
    return Table(unique_names(names), cells, body.numbers, notes, has_header, delimiter)


def _ends_with_totals(body: Grid) -> bool:
    if len(body.cells) < 3:
        return False
    index, label = next((i, cell) for i, cell in enumerate(body.cells[-1]) if not is_blank(cell))
    return loose_key(label).rstrip(":") in _TOTAL_LABELS and label not in body.cells[:-1, index]


def _has_row_names(names: list[Cell], body: Grid) -> bool:
    """R writes a name before each row, and no cell above them in the header."""
    if len(names) < 2 or (body.lengths != len(names) + 1).any() or body.ends.max() <= len(names):
        return False
    first = list(map(spelling, body.cells[:, 0]))
    counts_up = first == [str(number + 1) for number in range(len(first))]
    return counts_up or (len(set(first)) == len(first) and all(n[:1].isalpha() for n in first))


def _check_widths(width: int, body: Grid, delimiter: str, notes: list[str]) -> None:
    usual = min(width, body.lengths.max())
    short = body.lengths < usual
    # Between spaces, nothing shows which of a short row's cells is the empty one.
    if len(wrong := np.flatnonzero((body.ends > width) | (short & (delimiter == SPACES)))):
        number, length = body.numbers[wrong[0]], body.lengths[wrong[0]]
        mend = f"Put quotes around a value that holds {delimiter!r}"
        raise TableError(
            f"row {number} has {counted(length, 'cell')} where the table has {width}. "
            f"{mend if length > width else 'Write NA in an empty cell'}, or set --delimiter, "
            f"--header-row or --skip-row {number}."
        )
    if short.any():
        where = f"Fewer than {counted(usual, 'cell')} in {rows_named(body.numbers[short])}"
        notes.append(f"{where}; the last ones count as missing.")


def _without_margins(names: list[Cell], cells: np.ndarray) -> tuple[list[Cell], np.ndarray]:
    """Trim the columns that have neither a name nor a value."""
    names = names + [""] * (cells.shape[1] - len(names))
    used = [i for i, name in enumerate(names) if not all(map(is_blank, chain([name], cells[:, i])))]
    # Without names only position tells the columns apart, so an empty one inside must stay.
    keep = used if any(names) else list(range(used[0], used[-1] + 1))
    return [names[i] for i in keep], cells if len(keep) == len(names) else cells[:, keep]
