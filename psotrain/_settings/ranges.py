"""The forms in which other libraries give a box, turned into (low, high) pairs."""

from numbers import Real
from typing import Any

from psotrain._base import checks
from psotrain._base.warn import warn_user


def as_pairs(name: str, value: Any) -> Any:
    """Read SciPy's `Bounds` and pyswarms' `(lows, highs)`. Anything else is left as it is."""
    if hasattr(value, "lb") and hasattr(value, "ub"):
        return _zipped(checks.plain([value.lb, value.ub]))
    rows = checks.plain(value)
    if not _is_two_rows(rows):
        return value
    return _in_a_plane(name, value, rows) if len(rows[0]) == 2 else _zipped(rows)


def _is_two_rows(rows: Any) -> bool:
    if not isinstance(rows, list) or len(rows) != 2:
        return False
    return all(isinstance(row, list) for row in rows) and len(rows[0]) == len(rows[1])


def _zipped(rows: list[list[Any]]) -> list[tuple[Any, ...]]:
    return list(zip(*rows, strict=True))


def _in_a_plane(name: str, value: Any, rows: list[list[Any]]) -> Any:
    """Two rows of two may be two pairs, or the lows and the highs."""
    (a, b), (c, d) = rows
    if not all(isinstance(end, Real) for end in (a, b, c, d)) or not (a < c and b < d) or b == c:
        return value
    readings = (
        f"{name} reads as the (low, high) pairs {[(a, b), (c, d)]}, or as (lows, highs), "
        f"which is {name}={_zipped(rows)}"
    )
    # Pairs are mostly written as a list of tuples, and lows and highs as a tuple of arrays.
    like_ends = isinstance(value, list | tuple) and all(
        hasattr(row, "tolist") or (isinstance(value, tuple) and isinstance(row, list))
        for row in value
    )
    backward = a > b or c > d
    if (a == b and c == d) or (backward and like_ends):
        return _zipped(rows)
    if backward:
        raise ValueError(f"{readings}. A pair must have low <= high")
    if like_ends:
        advice = "It is taken as pairs; give a list of tuples to say which you mean"
        warn_user(f"{readings}. {advice}.")
    return value
