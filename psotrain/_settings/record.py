"""Frozen records whose fields are the keywords of the doors."""

import dataclasses
import difflib
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from psotrain._base import checks as c
from psotrain._settings.foreign import OURS


def keyword(check: c.Check, default: Any = None, accepts: Any = None) -> Any:
    """A field that users may give. `accepts` is its type before `check`, if that differs."""
    return field(default=default, metadata={"check": check, "accepts": accepts})


@dataclass(frozen=True, kw_only=True)
class Record:
    #: The keywords that the user gave, checked. The other fields hold defaults.
    explicit: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    @functools.cache
    def keywords(cls) -> dict[str, dataclasses.Field[Any]]:
        return {each.name: each for each in dataclasses.fields(cls) if "check" in each.metadata}

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """The record of keywords with known names, as plain Python values. None is left out."""
        explicit = {
            name: c.checked(name, value, cls.keywords()[name].metadata["check"])
            for name, value in given.items()
            if value is not None
        }
        return cls(explicit=explicit, **explicit)

    def given(self, **more: Any) -> Self:
        """A copy, as if the user had given `more` too."""
        return dataclasses.replace(self, explicit={**self.explicit, **more}, **more)


def unknown_keyword(name: str, known: list[str]) -> TypeError:
    if name in OURS:
        return TypeError(f"unknown setting {name!r}; give {OURS[name]}")
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else "known are " + ", ".join(known)
    return TypeError(f"unknown setting {name!r}; {hint}")


_Function = TypeVar("_Function", bound=Callable[..., Any])


def spelt_out(*kinds: type[Record]) -> Callable[[_Function], _Function]:
    """Make `help` and notebooks list the keywords of `kinds` in place of a door's `**name`."""

    def spell(door: _Function) -> _Function:
        signature = inspect.signature(door)
        *named, rest = signature.parameters.values()
        for kind in kinds:
            for name, each in kind.keywords().items():
                hint: Any = each.metadata["accepts"] or each.type
                named.append(
                    inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=hint | None)
                )
        door.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        return door

    return spell
