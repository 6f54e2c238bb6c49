"""Rows to a table: finds the header, and sets aside titles, units, totals and blank rows."""

from collections.abc import Sequence

import numpy as np

from psotrain._tables.cells import Cell, counted, is_blank, loose_key, rows_named, spelling
from psotrain._tables.header import find_header, is_units_row
from psotrain._tables.options import ReadOptions, TableError, check_size
from psotrain._tables.table import Row, Table, unique_names

_TOTAL_LABELS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"}


def build_table(
    rows: list[Row],
    options: ReadOptions,
    expected: Sequence[str],
    notes: list[str],
    delimiter: str | None,
) -> Table:
    """Lay out the rows of a text file, or of a sheet when `delimiter` is None.

    `expected` holds names that the header is likely to have.
    """
    rows = _filled_rows(rows, options.skip_row, notes)
    header, body = _split_header(rows, options.header_row, expected, notes)
    if not body:
        raise TableError("the table has no rows of data.")
    body = _without_totals(body, notes)
    names = header.cells if header else []
    if delimiter is not None:
        names = _with_row_names(names, body)
        _check_widths(len(names) or len(body[0].cells), body, delimiter, notes)
    names, cells = _grid(names, body, all_text=delimiter is not None)
    numbers = np.array([row.number for row in body])
    return Table(unique_names(names), cells, numbers, notes, header is not None, delimiter)


def skipped_note(skip: Sequence[int]) -> str:
    return f"Left out {rows_named(sorted(set(skip)))} (--skip-row)."


def _filled_rows(rows: list[Row], skip: Sequence[int], notes: list[str]) -> list[Row]:
    skipped = set(skip)
    if skipped:
        notes.append(skipped_note(skip))
    filled: list[Row] = []
    blank = []
    for row in rows:
        if all(map(is_blank, row.cells)) or _is_code_fence(row):
            blank.append(row.number)
        elif row.number not in skipped:
            filled.append(row)
    if not filled:
        raise TableError("the file is empty.")
    inner = [number for number in blank if filled[0].number < number < filled[-1].number]
    if inner:
        notes.append(f"Left out {rows_named(inner)}: blank.")
    return filled


def _is_code_fence(row: Row) -> bool:
    return len(row.cells) == 1 and str(row.cells[0]).startswith("``")


def _split_header(
    rows: list[Row], header_row: int | None, expected: Sequence[str], notes: list[str]
) -> tuple[Row | None, list[Row]]:
    if header_row == 0:
        return None, rows
    if header_row is None:
        start, is_header = find_header(rows, expected)
    else:
        start, is_header = _position(rows, header_row), True
    if start:
        above = rows_named(row.number for row in rows[:start])
        notes.append(f"Left out {above}: above the table (--header-row).")
    if not is_header:
        notes.append("Found no header; the columns go by position (--header-row).")
        return None, rows[start:]
    body = rows[start + 1 :]
    if is_units_row(body):
        notes.append(f"Left out row {body.pop(0).number}: units or more names below the header.")
    return rows[start], body


def _position(rows: list[Row], number: int) -> int:
    for position, row in enumerate(rows):
        if row.number == number:
            return position
    raise TableError(f"--header-row {number} is blank, skipped or outside the file.")


def _without_totals(body: list[Row], notes: list[str]) -> list[Row]:
    *above, last = body
    index, label = next((i, cell) for i, cell in enumerate(last.cells) if not is_blank(cell))
    if len(above) < 2 or loose_key(label).rstrip(":") not in _TOTAL_LABELS:
        return body
    if any(row.cells[index : index + 1] == [label] for row in above):
        return body  # one of the column's categories
    notes.append(f"Left out row {last.number}: totals.")
    return above


def _with_row_names(names: list[Cell], body: list[Row]) -> list[Cell]:
    """R writes a name before each row, and no cell above them in the header."""
    if len(names) < 2 or any(len(row.cells) != len(names) + 1 for row in body):
        return names
    first = [spelling(row.cells[0]) for row in body]
    counts_up = first == [str(number + 1) for number in range(len(body))]
    named = len(set(first)) == len(first) and all(name[:1].isalpha() for name in first)
    last_is_used = any(not is_blank(row.cells[-1]) for row in body)
    return ["", *names] if last_is_used and (counts_up or named) else names


def _check_widths(width: int, body: list[Row], delimiter: str, notes: list[str]) -> None:
    for row in body:
        if not all(map(is_blank, row.cells[width:])):
            raise TableError(
                f"row {row.number} has {len(row.cells)} cells where the table has {width}. "
                f"Put quotes around a value that holds {delimiter!r}, or set --delimiter, "
                f"--header-row or --skip-row {row.number}."
            )
    usual = min(width, max(len(row.cells) for row in body))
    short = [row.number for row in body if len(row.cells) < usual]
    if short:
        notes.append(
            f"Fewer than {counted(usual, 'cell')} in {rows_named(short)}; "
            "the last ones count as missing."
        )


def _grid(names: list[Cell], body: list[Row], all_text: bool) -> tuple[list[Cell], np.ndarray]:
    """Pad the rows to one width, and trim margins: columns with neither a name nor a value."""
    width = max(len(names), max(len(row.cells) for row in body))
    check_size(len(body), width)
    names = names + [""] * (width - len(names))
    # Packed text takes a quarter of the memory of Python's strings, and is read without jumps.
    kind = np.dtypes.StringDType() if all_text else object
    cells = np.full((len(body), width), "", dtype=kind, order="F")
    for index, row in enumerate(body):
        cells[index, : len(row.cells)] = row.cells
    used = [
        i for i in range(width) if not is_blank(names[i]) or not all(map(is_blank, cells[:, i]))
    ]
    # Without names only position tells the columns apart, so an empty one inside must stay.
    keep = used if any(names) else list(range(used[0], used[-1] + 1))
    return [names[i] for i in keep], cells if len(keep) == width else cells[:, keep]
