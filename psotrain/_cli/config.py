"""The options of a command, from its flags and its TOML file. docs/run-folder.md has the format."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from psotrain._base import checks as c
from psotrain._settings.keywords import check_limits, check_settings
from psotrain._settings.limits import Limits
from psotrain._settings.swarm import Settings
from psotrain._tables.options import DateOrder, DecimalMark, ReadOptions

Options = dict[str, Any]
Checks = Mapping[str, c.Check]

_VERSION = 1
# Each command knows which way is better.
_SETTINGS = frozenset(Settings.keywords()) - {"maximize"}
# The commands fill the others themselves, from --out and --resume.
LIMITS = frozenset(Limits.keywords()) - {
    "callbacks",
    "checkpoint",
    "resume",
    "record_positions",
}


def text(value: Any) -> str:
    """A name. TOML makes a number of an unquoted 2024 or -999."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise c.Invalid("text")
    return str(value)


def texts(value: Any) -> list[str]:
    return [text(item) for item in (value if isinstance(value, list) else [value])]


def layer_sizes(value: Any) -> list[int]:
    if isinstance(value, str):
        value = [int(size) if size.strip().isdecimal() else size for size in value.split(",")]
    sizes = value if isinstance(value, list) else [value]
    check = c.either("sizes of layers such as 32,16, or 0 for none", c.list_of(c.whole(1)))
    return check([] if sizes == [0] else sizes)


_version = c.either(f"a number without quotes, as in version = {_VERSION}", c.non_negative)

READING: Checks = {
    "encoding": text,
    "delimiter": text,
    "quote": c.one_of('"', "'"),
    "decimal": c.one_of(*get_args(DecimalMark)),
    "date_order": c.one_of(*get_args(DateOrder)),
    "sheet": text,
    "header_row": c.whole(0),
    "skip_row": c.list_of(c.whole(1)),
    "missing": texts,
}


def gather(flags: Mapping[str, Any], own: Checks, config: Path | None = None) -> Options:
    """What the user gave, checked. `own` has the command's options beside settings and limits."""
    options = _read_config(config, own) if config else {}
    for name, value in flags.items():
        if value is not None and value != [] and name in {*own, *_SETTINGS, *LIMITS}:
            options[name] = _checked(name, value, own, "--" + name.replace("_", "-"))
    settings_of(options)
    limits_of(options)
    return options


def _checked(name: str, value: Any, own: Checks, label: str) -> Any:
    """Settings and limits stay as written, and are checked together by the library's own rules."""
    return c.checked(label, value, own[name]) if name in own else value


def _read_config(path: Path, own: Checks) -> Options:
    data = path.read_bytes()
    try:
        # Notepad and PowerShell write byte-order marks.
        utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
        given = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from None
    version = c.checked(f"version in {path}", given.pop("version", _VERSION), _version)
    if version != _VERSION:
        raise ValueError(f"{path} has version {version:g}; this psotrain reads version {_VERSION}.")
    known = sorted({*own, *_SETTINGS, *LIMITS})
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"{path} has the unknown key {name!r}. {hint}")
    return {name: _checked(name, value, own, f"{name} in {path}") for name, value in given.items()}


def settings_of(options: Options) -> dict[str, Any]:
    given = {name: options[name] for name in options if name in _SETTINGS}
    return dict(check_settings(given).explicit)


def limits_of(options: Options) -> dict[str, Any]:
    return dict(check_limits({name: options[name] for name in options if name in LIMITS}).explicit)


def reading_of(options: Options) -> ReadOptions:
    return ReadOptions(**{name: options[name] for name in options if name in READING})
