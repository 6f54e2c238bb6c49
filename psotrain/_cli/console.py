"""Results go to standard output; notes, warnings and errors to standard error."""

import functools
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from psotrain._base.extras import require
from psotrain._tables.options import TableError

BAD_INPUT = 2


def note(message: str) -> None:
    print(message, file=sys.stderr)


def reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Turn the errors by which the library refuses its input into one line and exit status 2."""

    @functools.wraps(command)
    def reported(**flags: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
                command(**flags)
        except BrokenPipeError:
            raise  # as after `| head`; typer ends quietly
        except (ValueError, OSError, ImportError, MemoryError) as error:
            note(f"Error: {_message(error)}")
            raise typer.Exit(BAD_INPUT) from None

    return reported


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) and not str(error):
        return "out of memory. Lower --particles, the size of the network or that of the table."
    return str(error)


@contextmanager
def about_file(name: str) -> Iterator[None]:
    """Put the name of the file before what is wrong with its table."""
    try:
        yield
    except TableError as error:
        raise TableError(f"{name}: {error}") from None


def check_gif(path: Path, module: str, extra: str) -> None:
    """Find out before a run, not after it, that its GIF cannot be written."""
    require(module, extra)
    if path.is_dir():
        raise ValueError(f"--gif must name a file, and {path} is a folder.")
    path.parent.mkdir(parents=True, exist_ok=True)


def to_json(content: dict[str, Any]) -> str:
    """Strict JSON: a figure that is NaN or infinite becomes null."""
    return json.dumps(_finite(content), indent=2, ensure_ascii=False)


def _finite(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _finite(item) for key, item in node.items()}
    if isinstance(node, list):
        return [_finite(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def aligned(rows: Sequence[Sequence[str]], figures: bool = False) -> str:
    """Rows as columns of text. With `figures`, all but the first column align to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = str.rjust if figures else str.ljust
    lines = ([row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
