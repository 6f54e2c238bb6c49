"""The one place where settings and limits are defined and checked. Does not import torch."""

import difflib
import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args, get_type_hints

from psotrain._base import checks as c

Coefficient = float | tuple[float, float] | Mapping[int, float] | Callable[[int], float]
MethodName = Literal["auto", "classic", "cooperative"]
PresetName = Literal["original", "constriction"]
TopologyName = Literal["global", "ring", "von_neumann", "random", "groups", "subswarms"]
BoundaryName = Literal["clamp", "reflect", "wrap", "resample", "fly"]
BackendName = Literal["local", "ray"]
Ranges = Sequence[float | None] | Sequence[Sequence[float | None]]

_pull = c.coefficient(c.non_negative, "a number of at least 0")
_boundary = c.one_of(*get_args(BoundaryName))
_boundaries = c.either(
    f"one of {get_args(BoundaryName)}, or a list with one for each dimension",
    _boundary,
    c.list_of(_boundary),
)
_topology = c.either(
    f"one of {get_args(TopologyName)}, an adjacency matrix, or each particle's list of informers",
    c.one_of(*get_args(TopologyName)),
    c.graph,
)
_speeds = c.either(
    "a number above 0, or a list with one for each dimension", c.positive, c.list_of(c.positive)
)
_integers = c.either(
    "True, a list of dimension numbers, or one True or False for each dimension",
    c.flag,
    c.list_of(c.whole(0)),
    c.list_of(c.flag),
)
_callbacks = c.either(
    "a function or a list of functions", lambda one: [c.function(one)], c.list_of(c.function)
)


class SwarmSettings(TypedDict, total=False):
    """How the swarm moves; docs/settings.md explains each. None means the default."""

    method: Annotated[MethodName | None, c.one_of(*get_args(MethodName))]
    preset: Annotated[PresetName | None, c.one_of(*get_args(PresetName))]
    particles: Annotated[int | None, c.whole(2)]
    inertia: Annotated[Coefficient | None, c.coefficient(c.finite, "a finite number")]
    cognitive: Annotated[Coefficient | None, _pull]
    social: Annotated[Coefficient | None, _pull]
    group_pull: Annotated[Coefficient | None, _pull]
    turbulence: Annotated[Coefficient | None, _pull]
    schedule_iterations: Annotated[int | None, c.whole(1)]
    max_velocity: Annotated[float | Sequence[float] | None, _speeds]
    velocity_share: Annotated[float | None, c.positive]
    topology: Annotated[TopologyName | Sequence[Sequence[int]] | None, _topology]
    neighbors: Annotated[int | None, c.whole(1)]
    groups: Annotated[int | None, c.whole(1)]
    regroup_after: Annotated[int | None, c.whole(1)]
    asynchronous: Annotated[bool | None, c.flag]
    follow_leader: Annotated[bool | None, c.flag]
    restart_after: Annotated[int | None, c.whole(0)]
    init_range: Annotated[Ranges | None, c.ranges(open_ended=False)]
    bounds: Annotated[Ranges | None, c.ranges(open_ended=True)]
    boundary: Annotated[BoundaryName | Sequence[BoundaryName] | None, _boundaries]
    integers: Annotated[bool | Sequence[int] | None, _integers]
    backend: Annotated[BackendName | None, c.one_of(*get_args(BackendName))]
    workers: Annotated[int | None, c.whole(1)]


class Settings(SwarmSettings, total=False):
    """With the two that an estimator decides by its own parameters."""

    maximize: Annotated[bool | None, c.flag]
    seed: Annotated[int | None, c.whole(0)]


class Limits(TypedDict, total=False):
    """When a run stops, and what it reports and stores on the way."""

    iterations: Annotated[int | None, c.whole(0)]
    max_time: Annotated[float | None, c.non_negative]
    target_loss: Annotated[float | None, c.finite]
    patience: Annotated[int | None, c.whole(1)]
    tolerance: Annotated[float | None, c.non_negative]
    callbacks: Annotated[Sequence[Callable[[Any], object]] | None, _callbacks]
    progress: Annotated[bool | None, c.flag]
    record_positions: Annotated[bool | None, c.flag]
    checkpoint: Annotated[str | os.PathLike[str] | None, c.path]
    checkpoint_interval: Annotated[float | None, c.non_negative]
    resume: Annotated[bool | None, c.flag]


class SettingsAndLimits(Settings, Limits, total=False):
    """The keywords of a door that builds a swarm and runs it in one call."""


_CONSTRICTION = {"inertia": 0.729, "cognitive": 1.49445, "social": 1.49445}
_PUBLISHED = {"topology": "global", "restart_after": 0, "turbulence": 0.0}
_PRESETS: dict[str, dict[str, Any]] = {
    "constriction": {**_CONSTRICTION, **_PUBLISHED, "particles": 30},
    "original": {
        **_PUBLISHED,
        "particles": 20,
        "inertia": 1.0,
        "cognitive": 2.0,
        "social": 2.0,
        "max_velocity": 2.0,
        "boundary": "fly",
    },
}
_DEFAULTS: dict[str, Any] = {
    **_CONSTRICTION,
    "particles": 40,
    "group_pull": 0.5,
    "turbulence": 0.0,
    "topology": "global",
    "regroup_after": 5,
    "boundary": "clamp",
}
# Settings that have no meaning when the social pull goes to a consensus.
_CLASSIC_ONLY = (
    "preset",
    "topology",
    "neighbors",
    "groups",
    "group_pull",
    "regroup_after",
    "asynchronous",
    "follow_leader",
    "restart_after",
)
_READ_BY_TOPOLOGIES = {
    "neighbors": ("ring", "random"),
    "groups": ("groups", "subswarms"),
    "group_pull": ("subswarms",),
    "regroup_after": ("groups",),
}


@functools.cache
def _fields(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def setting_names(kind: type = Settings) -> list[str]:
    return list(_fields(kind))


def check_names(given: Mapping[str, Any], kind: type) -> None:
    fields = _fields(kind)
    for name in given:
        if name in fields:
            continue
        if name in _fields(SettingsAndLimits):
            role = "a limit of a run" if name in _fields(Limits) else "a setting of the swarm"
            raise TypeError(f"{name!r} is {role}, and does not belong in this call")
        close = difflib.get_close_matches(str(name), fields, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "known are " + ", ".join(fields)
        raise TypeError(f"unknown setting {name!r}; {hint}")


def _check(given: Mapping[str, Any], kind: type) -> dict[str, Any]:
    check_names(given, kind)
    fields = _fields(kind)
    return {
        name: c.checked(name, value, fields[name].__metadata__[0])
        for name, value in given.items()
        if value is not None
    }


def check_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that were given, as plain Python values, or raise."""
    settings = _check(given, Settings)
    if "max_velocity" in settings and "velocity_share" in settings:
        raise ValueError("give max_velocity or velocity_share, not both")
    if "workers" in settings and settings.get("backend") != "ray":
        raise ValueError(f"workers={settings['workers']} needs backend='ray'")
    if settings.get("method") == "cooperative" and (name := _classic_only(settings)):
        raise ValueError(
            f"{name}={settings[name]!r} belongs to method='classic': cooperative swarms follow "
            "the consensus of all their particles"
        )
    _check_topology(settings)
    return settings


def _classic_only(settings: Mapping[str, Any]) -> str | None:
    asked = (name for name in _CLASSIC_ONLY if settings.get(name) not in (None, False, "global"))
    return next(asked, None)


def _check_topology(settings: dict[str, Any]) -> None:
    for name, readers in _READ_BY_TOPOLOGIES.items():
        if name in settings and settings.setdefault("topology", readers[0]) not in readers:
            raise ValueError(f"{name} applies to the topologies {readers} only")
    topology = settings.get("topology")
    if topology == "ring" and settings.get("neighbors", 2) % 2:
        raise ValueError(f"neighbors must be even on a ring; got {settings['neighbors']}")
    particles = settings.get("particles")
    if isinstance(topology, list) and settings.setdefault("particles", len(topology)) != len(
        topology
    ):
        raise ValueError(f"topology describes {len(topology)} particles, but particles={particles}")


def check_limits(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the limits that were given, as plain Python values, or raise."""
    return _check(given, Limits)


def split_options(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Check a mix of settings and limits, and return them apart."""
    _check(given, SettingsAndLimits)
    limits = {name: value for name, value in given.items() if name in _fields(Limits)}
    settings = {name: value for name, value in given.items() if name not in limits}
    return check_settings(settings), check_limits(limits)


def choose_method(settings: Mapping[str, Any], automatic: str) -> str:
    """The method asked for; else classic if a setting implies it; else the door's choice."""
    if settings.get("method", "auto") != "auto":
        return settings["method"]
    return "classic" if _classic_only(settings) else automatic


def resolve(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Complete checked settings: explicit beats the preset, which beats the door's defaults."""
    preset = _PRESETS.get(settings.get("preset", ""), {})
    resolved: dict[str, Any] = dict.fromkeys(_fields(Settings)) | _DEFAULTS
    for layer in (defaults, preset, settings):
        if "max_velocity" in layer or "velocity_share" in layer:
            resolved.update(max_velocity=None, velocity_share=None)
        resolved.update(layer)
    particles = resolved["particles"]
    for name, most in (("neighbors", particles - 1), ("groups", particles)):
        if settings.get(name, 0) > most:
            raise ValueError(
                f"{name} must be at most {most} with {particles} particles; got {settings[name]}"
            )
    return resolved


_Function = TypeVar("_Function", bound=Callable[..., Any])


def spelt_out(door: _Function) -> _Function:
    """Make `help` and notebooks list the keywords behind a `**name: Unpack[...]` parameter."""
    signature = inspect.signature(door)
    *named, rest = signature.parameters.values()
    keywords = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in get_type_hints(get_args(rest.annotation)[0]).items()
    ]
    door.__signature__ = signature.replace(parameters=named + keywords)  # type: ignore[attr-defined]
    return door
