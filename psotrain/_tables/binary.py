"""Files whose cells have types: xlsx workbooks through openpyxl, Parquet through pyarrow."""

import datetime
import decimal
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from psotrain._base.extras import require
from psotrain._tables.cells import Cell, is_blank, listed, loose_key, quoted
from psotrain._tables.options import MAX_FILE_BYTES, TableError, check_size
from psotrain._tables.table import Row, Table, unique_names

# A sheet's XML takes several times the bytes of the same table as CSV.
_MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
_SHEET_SAMPLE_ROWS = 50


def read_workbook(data: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    """The rows of one sheet. A formula gives the value that the spreadsheet last computed."""
    openpyxl = require("openpyxl", "tables")
    with _reading("an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        _check_unpacked(sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).filelist))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        return list(_rows(_named_sheet(sheets, sheet) if sheet else _data_sheet(sheets, notes)))


def read_parquet(data: bytes) -> Table:
    parquet = require("pyarrow.parquet", "tables")
    with _reading("a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        _check_unpacked(
            sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        )
        content = file.read(use_threads=False)
        cells = np.empty(content.shape, dtype=object)
        for index, column in enumerate(content.columns):
            cells[:, index] = [_cell(value) for value in column.to_pylist()]
        names = unique_names(content.column_names)
    # pandas saves its index last, where the target is looked for.
    order = sorted(range(len(names)), key=lambda i: not names[i].startswith("__index_level_"))
    return Table([names[i] for i in order], cells[:, order], np.arange(1, len(cells) + 1))


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Damage surfaces from these libraries as almost any exception, from zlib's to KeyError."""
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:
        raise TableError(
            f"this is not {kind}, or it is damaged ({error}). Save it again, or as CSV."
        ) from None


def _check_unpacked(size: int) -> None:
    if size > _MAX_UNPACKED_BYTES:
        raise TableError(
            f"the file unpacks to {size / 1e6:,.0f} MB and the limit is "
            f"{_MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save it with fewer rows or columns."
        )


def _named_sheet(sheets: dict[str, Any], name: str) -> Any:
    for title, sheet in sheets.items():
        if loose_key(title) == loose_key(name):
            return sheet
    raise TableError(f"--sheet {quoted(name)} is not among {listed(map(quoted, sheets))}.")


def _data_sheet(sheets: dict[str, Any], notes: list[str]) -> Any:
    """The one sheet that holds a table, passing over notes and empty sheets."""
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    sizes = {title: _sample_size(sheet) for title, sheet in sheets.items()}
    tables = [title for title, size in sizes.items() if size >= max(sizes.values()) / 4]
    if len(tables) > 1:
        raise TableError(
            f"the workbook has several sheets ({listed(map(quoted, tables))}). "
            "Choose one with --sheet."
        )
    notes.append(f"Read sheet {quoted(tables[0])}, the fullest of {len(sheets)} (--sheet).")
    return sheets[tables[0]]


def _sample_size(sheet: Any) -> int:
    rows = islice(_rows(sheet), _SHEET_SAMPLE_ROWS)
    return sum(not is_blank(cell) for row in rows for cell in row.cells)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = [_cell(value) for value in values]
        while cells and is_blank(cells[-1]):
            cells.pop()
        check_size(number, len(cells))
        yield Row(number, cells)


def _cell(value: object) -> Cell:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, decimal.Decimal):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)  # dates come out as ISO 8601
