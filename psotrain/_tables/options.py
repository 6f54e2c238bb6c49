"""What a user can say about a file, the limits on a file, and the error that asks for either."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["day-first", "month-first"]
DecimalMark = Literal[".", ","]
Task = Literal["classification", "regression"]

MAX_FILE_BYTES = 500_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 10_000
MAX_CATEGORIES = 1_000
MAX_ENCODED_VALUES = 500_000_000


class TableError(ValueError):
    """A table cannot be used as it is. The message names the cause and what settles it."""


@dataclass(frozen=True)
class ReadOptions:
    """How a file is written. `None` leaves the matter to detection. Rows count from 1."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None
    header_row: int | None = None
    skip_row: Sequence[int] = ()
    missing: Sequence[str] = ()


def check_size(rows: int, columns: int) -> None:
    """Refuse a table past the limits, before it is all in memory."""
    if columns > MAX_COLUMNS:
        raise TableError(
            f"the table has {columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Save it with fewer columns."
        )
    if rows * columns > MAX_CELLS:
        raise TableError(
            f"the table has more than {MAX_CELLS:,} cells, which is the limit. "
            "Save it with fewer rows or columns."
        )
