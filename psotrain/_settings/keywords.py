"""From the keywords of a call to checked records."""

from collections.abc import Iterable, Mapping
from typing import Any

from psotrain._settings.limits import Limits
from psotrain._settings.ranges import as_pairs
from psotrain._settings.record import Record, unknown_keyword
from psotrain._settings.swarm import Settings, consistent

_ROLES: dict[type[Record], str] = {Limits: "a limit of a run", Settings: "a setting of the swarm"}
_BOXES = ("bounds", "init_range")
OF_MINIMIZE = ("args", "arrays", "constraints", "noisy", "polish", "space", "vectorized", "x0")


def check_names(names: Iterable[str], *kinds: type[Record], more: Iterable[str] = ()) -> None:
    """`more` are the other keywords of the call, which a misspelt name may have meant."""
    known = [name for kind in kinds for name in kind.keywords()]
    for name in names:
        if name in known:
            continue
        for kind, role in _ROLES.items():
            if name in kind.keywords():
                raise TypeError(f"{name!r} is {role}, and does not belong in this call")
        if name in OF_MINIMIZE:
            raise TypeError(
                f"{name!r} is an argument of minimize, and does not belong in this call"
            )
        raise unknown_keyword(name, known + list(more))


def check_settings(given: Mapping[str, Any]) -> Settings:
    check_names(given, Settings)
    boxes = {name: as_pairs(name, given[name]) for name in _BOXES if name in given}
    return consistent(Settings.of({**given, **boxes}))


def check_limits(given: Mapping[str, Any]) -> Limits:
    check_names(given, Limits)
    return Limits.of(given)


def split_options(given: Mapping[str, Any]) -> tuple[Settings, Limits]:
    """Check a mix of settings and limits, and return them apart."""
    check_names(given, Settings, Limits)
    limits = {name: value for name, value in given.items() if name in Limits.keywords()}
    settings = {name: value for name, value in given.items() if name not in limits}
    return check_settings(settings), check_limits(limits)
