"""Text to rows: finds the delimiter and leaves the quoting rules to the csv module."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from psotrain._tables.options import TableError, check_size
from psotrain._tables.table import Row

# On a tie the earlier wins: commas in a file of semicolons are decimal commas.
_DELIMITERS = ("\t", ";", "|", ",")
_DECLARATION = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])', re.IGNORECASE)
_SAMPLE_CHARACTERS = 1_000_000
_SAMPLE_ROWS = 200


def split_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of a delimited text, and the delimiter that was used."""
    declared = _DECLARATION.match(text)
    if declared:
        text = text[declared.end() :]
    delimiter = _checked(delimiter or (declared[1] if declared else _detect(text)))
    try:
        return _parse(text, delimiter, strict=True), delimiter
    except TableError:
        # A space after a closing quote is harmless, unless a quote also swallows other rows.
        return _parse(text, delimiter, strict=False), delimiter


def _checked(delimiter: str) -> str:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise TableError(f"--delimiter must be one character or the word tab, not {delimiter!r}.")
    return delimiter


def _detect(text: str) -> str:
    sample = text[:_SAMPLE_CHARACTERS]
    agreement = {delimiter: _agreement(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(agreement, key=agreement.__getitem__)
    return best if agreement[best] else ","


def _agreement(sample: str, delimiter: str) -> float:
    """The share of rows that have the commonest width, among widths of two or more."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        widths = [len(row) for row in islice(reader, _SAMPLE_ROWS) if "".join(row).strip()]
    except csv.Error:
        return 0.0
    split = Counter(width for width in widths if width > 1)
    return max(split.values()) / len(widths) if split.total() > len(widths) / 4 else 0.0


def _parse(text: str, delimiter: str, strict: bool) -> list[Row]:
    # StringIO would hold four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if not strict and reader.line_num > line:
                raise csv.Error("it runs on into the next rows")
            check_size(len(rows) + 1, len(cells))
            rows.append(Row(line, cells))  # type: ignore[arg-type]
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f"row {line} seems to open a quotation mark that is never closed ({error}). "
            "Close it or remove it."
        ) from None
    return rows
