"""Deciding what to do with an input column, and fitting its encoder on the training rows."""

import re
from typing import NamedTuple

import numpy as np

from psotrain._tables.cells import quoted
from psotrain._tables.encoders import Category, Date, Encoder, Number, category_keys
from psotrain._tables.options import MAX_CATEGORIES, TableError
from psotrain._tables.parser import Parser
from psotrain._tables.table import Column

_IDENTIFIER_NAME = re.compile(r"(?i:(.*[ _.-])?id|index|idx|row|#|no\.?|nr\.?)|.*[a-z](Id|ID)")
_SAVED_INDEX_NAME = re.compile(r"(?i)unnamed: ?\d+|__index_level_\d+__|\.\.\.1")


class Fitted(NamedTuple):
    """What became of a column. One that is left out has no encoder and no values."""

    description: str
    encoder: Encoder | None = None
    values: np.ndarray = np.empty(0)  # (rows,) ready for encoder.encode


def fit_column(
    column: Column, parser: Parser, train: np.ndarray, *, categorical: bool, unnamed: bool
) -> Fitted:
    """Fit on the rows `train`. `unnamed` marks a first column with a blank in the header."""
    if categorical:
        return _fit_category(column, parser, train, exact=True)
    kind, unit = parser.kind(column)
    if kind == "category":
        return _fit_category(column, parser, train, exact=False)
    values = parser.dates(column) if kind == "date" else parser.numbers(column, unit)
    if kind == "number" and _are_distinct_whole_numbers(values):
        if unnamed or _SAVED_INDEX_NAME.fullmatch(column.name):
            return Fitted("left out: a saved index")
        if _IDENTIFIER_NAME.fullmatch(column.name):
            return Fitted("left out: an identifier (rename the column to use it)")
    if len(np.unique(values[train])) < 2:
        return _constant(empty=bool(np.isnan(values[train]).all()))
    encoder = (Date if kind == "date" else Number).fit(column.name, unit, values[train])
    counts_rows = kind == "number" and len(values) > 5 and (np.diff(values) == 1).all()
    warning = "it counts up by one: --ignore it if it only numbers the rows" if counts_rows else ""
    return _fitted(encoder, column, values, warning)


def _fit_category(column: Column, parser: Parser, train: np.ndarray, exact: bool) -> Fitted:
    keys = category_keys(column, parser, exact)
    seen = [keys[code] for code in column.codes[train].tolist()]
    categories = sorted(set(seen))
    if len(categories) < 2:
        return _constant(empty=categories == [""])
    present = [key for key in seen if key]
    if not exact and len(present) > 5 and len(set(present)) == len(present):
        return Fitted("left out: text that differs in every row, such as a name")
    if len(categories) > MAX_CATEGORIES:
        name = quoted(column.name)
        raise TableError(
            f"column {name} has {len(categories):,} categories and the limit is "
            f"{MAX_CATEGORIES:,}. Group them, or leave the column out with --ignore {name}."
        )
    encoder = Category(column.name, categories, exact)
    return _fitted(encoder, column, encoder.parse(column, parser), merged_spellings(column, keys))


def merged_spellings(column: Column, keys: list[str]) -> str:
    """A remark on the first two spellings that count as one category, if there are any."""
    first: dict[str, str] = {}
    for value, key in zip(column.values, keys, strict=True):
        text = quoted(value)
        if key and first.setdefault(key, text) != text:
            return f"spellings such as {first[key]} and {text} count as one (--categorical)"
    return ""


def _fitted(encoder: Encoder, column: Column, values: np.ndarray, extra: str) -> Fitted:
    parts = (encoder.summary(), encoder.remark(column, values), extra)
    return Fitted("; ".join(filter(None, parts)), encoder, values)


def _constant(empty: bool) -> Fitted:
    return Fitted(f"left out: {'empty' if empty else 'the same'} in every training row")


def _are_distinct_whole_numbers(values: np.ndarray) -> bool:
    return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)
