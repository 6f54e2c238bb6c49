"""The one place where a file becomes a Table."""

from collections.abc import Sequence
from pathlib import Path

from psotrain._tables.binary import read_parquet, read_workbook
from psotrain._tables.builtin import BUILT_IN, load_built_in
from psotrain._tables.cells import rows_named
from psotrain._tables.decoding import find_encoding, open_text
from psotrain._tables.delimited import find_dialect
from psotrain._tables.layout import build_table, pack
from psotrain._tables.options import MAX_FILE_BYTES, ReadOptions, TableError, check_bytes
from psotrain._tables.table import Table

_OLD_OR_LOCKED_WORKBOOK = b"\xd0\xcf\x11\xe0"


def load(source: str) -> bytes | str:
    """The bytes of a file; or, when no file has that name, the name of a built-in table."""
    path = Path(source)
    if source.lower() in BUILT_IN and not path.is_file():
        return source.lower()
    try:
        with path.open("rb") as file:
            check_bytes(path.stat().st_size)
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size
    except FileNotFoundError:
        built_in = ", ".join(BUILT_IN)
        raise TableError(
            f"there is no such file, and the built-in tables are {built_in}."
        ) from None
    except OSError as error:
        raise TableError(f"cannot read the file: {error.strerror}.") from None
    check_bytes(len(data))
    return data


def read_table(data: bytes | str, options: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Read what `load` gave. The content decides the format, since extensions are often wrong.

    `expected` holds column names that help to find the header.
    """
    if isinstance(data, str):
        return load_built_in(data)
    if data.startswith(_OLD_OR_LOCKED_WORKBOOK):
        raise TableError("this is an .xls or password-protected workbook. Save it as xlsx or CSV.")
    skip = sorted(set(options.skip_row))
    notes = [f"Left out {rows_named(skip)} (--skip-row)."] if skip else []
    if data.startswith(b"PAR1") and b"\0" in data[:1000]:
        return read_parquet(data, skip, notes)
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = read_workbook(data, options.sheet, notes), None
    else:
        dialect = find_dialect(open_text(data, options.encoding), options)
        dialect.check_size(open_text(data, options.encoding))
        text = open_text(data, find_encoding(data, options.encoding, notes))
        rows, delimiter = dialect.rows(text), dialect.delimiter
    grid = pack(rows, skip, notes, all_text=delimiter is not None)
    return build_table(grid, options, expected, notes, delimiter)
