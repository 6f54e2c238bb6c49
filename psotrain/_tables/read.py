"""The one place where a file becomes a Table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psotrain._tables.binary import read_parquet, read_workbook
from psotrain._tables.builtin import BUILT_IN, load_built_in
from psotrain._tables.decoding import decode
from psotrain._tables.delimited import split_rows
from psotrain._tables.layout import build_table, skipped_note
from psotrain._tables.options import MAX_FILE_BYTES, ReadOptions, TableError
from psotrain._tables.table import Table

_OLD_OR_LOCKED_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_table(source: str, options: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Read a file, or a built-in table when no file has that name.

    The content decides the format, since extensions are often wrong. `expected` holds
    column names that help to find the header.
    """
    path = Path(source)
    if source.lower() in BUILT_IN and not path.is_file():
        return load_built_in(source.lower())
    data = _read_bytes(path)
    if data.startswith(_OLD_OR_LOCKED_WORKBOOK):
        raise TableError("this is an .xls or password-protected workbook. Save it as xlsx or CSV.")
    if data.startswith(b"PAR1") and b"\0" in data[:1000]:
        return _with_rows(read_parquet(data), options)
    notes: list[str] = []
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = read_workbook(data, options.sheet, notes), None
    else:
        rows, delimiter = split_rows(decode(data, options.encoding, notes), options.delimiter)
    return build_table(rows, options, expected, notes, delimiter)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            fits = path.stat().st_size <= MAX_FILE_BYTES
            data = file.read(MAX_FILE_BYTES + 1) if fits else b""
    except FileNotFoundError:
        raise TableError(
            f"there is no such file, and the built-in tables are {', '.join(BUILT_IN)}."
        ) from None
    except OSError as error:
        raise TableError(f"cannot read the file: {error.strerror}.") from None
    if not fits or len(data) > MAX_FILE_BYTES:
        raise TableError(
            f"the file is over the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB. "
            "Save it with fewer rows or columns."
        )
    return data


def _with_rows(table: Table, options: ReadOptions) -> Table:
    if options.skip_row:
        table.notes.append(skipped_note(options.skip_row))
        table = table.take(~np.isin(table.row_numbers, options.skip_row))
    if not table.cells.size:
        raise TableError("the table has no rows of data.")
    return table
