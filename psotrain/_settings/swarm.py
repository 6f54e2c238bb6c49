"""How the swarm moves: its settings, their defaults, and which go together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, get_args

from psotrain._base import checks as c
from psotrain._settings.record import Record, keyword


class Array(Protocol):
    """A NumPy array or a tensor."""

    def tolist(self) -> Any: ...


class Bounds(Protocol):
    """As SciPy's."""

    lb: Any
    ub: Any


Coefficient = float | Sequence[float] | Mapping[int, float] | Callable[[int], float]
MethodName = Literal["auto", "swarm", "classic", "cooperative", "perturbation"]
SplitName = Literal["rows", "units", "block"]
PresetName = Literal["original", "constriction"]
TopologyName = Literal["global", "ring", "von_neumann", "random", "groups", "subswarms"]
BoundaryName = Literal["clamp", "reflect", "wrap", "resample", "fly"]
BackendName = Literal["local", "ray"]
Ranges = Sequence[float | None] | Sequence[Sequence[float | None] | Array] | Array | Bounds
#: A coefficient and ranges, once checked.
Schedule = float | list[float] | dict[int, float] | Callable[[int], float]
Pairs = list[list[float]]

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
_inertia = c.coefficient(c.finite, "a finite number")


@dataclass(frozen=True, kw_only=True)
class SwarmSettings(Record):
    """docs/settings.md explains each. An entry point may have other defaults; see `resolve`."""

    method: MethodName = keyword(c.one_of(*get_args(MethodName)), "auto")
    split: SplitName | None = keyword(c.one_of(*get_args(SplitName)))
    preset: PresetName | None = keyword(c.one_of(*get_args(PresetName)))
    particles: int = keyword(c.whole(2), 40)
    inertia: Schedule = keyword(_inertia, 0.729)
    cognitive: Schedule = keyword(_pull, 1.49445)
    social: Schedule = keyword(_pull, 1.49445)
    group_pull: Schedule = keyword(_pull, 0.5)
    turbulence: Schedule = keyword(_pull, 0.0)
    step_scale: float = keyword(c.positive, 1.0)
    schedule_iterations: int | None = keyword(c.whole(1))
    max_velocity: float | list[float] | None = keyword(_speeds)
    velocity_share: float | None = keyword(c.positive)
    topology: TopologyName | list[list[int]] = keyword(_topology, "global")
    neighbors: int | None = keyword(c.whole(1))
    groups: int | None = keyword(c.whole(1))
    regroup_after: int = keyword(c.whole(1), 5)
    asynchronous: bool = keyword(c.flag, False)
    follow_leader: bool = keyword(c.flag, False)
    restart_after: int = keyword(c.whole(0), 0)
    init_range: Pairs | None = keyword(c.ranges(open_ended=False))
    bounds: Pairs | None = keyword(c.ranges(open_ended=True))
    boundary: str | list[str] = keyword(_boundaries, "clamp")
    integers: bool | list[int] = keyword(_integers, False)
    backend: BackendName = keyword(c.one_of(*get_args(BackendName)), "local")
    workers: int | None = keyword(c.whole(1))


@dataclass(frozen=True, kw_only=True)
class Settings(SwarmSettings):
    """With the two that an estimator decides by its own parameters, and what only the code sets."""

    maximize: bool = keyword(c.flag, False)
    seed: int | None = keyword(c.whole(0))
    #: A best that gains less than this share of itself is only polishing.
    real_gain: float = 1e-3
    #: Whether costs are kept in float64, whatever the positions are.
    double_costs: bool = False
    #: The cooperative method's step.
    rate: float = 0.0
    #: Whether random factors are drawn along the swarm's principal axes.
    principal_axes: bool = False
    #: The points of `x0`.
    guesses: list[list[float]] | None = None

    @property
    def asks_for_perturbation(self) -> bool:
        """`split="rows"` is the older spelling."""
        return self.method == "perturbation" or self.split == "rows"


_PUBLISHED = {"topology": "global", "restart_after": 0, "turbulence": 0.0}
_PRESETS: dict[str | None, dict[str, Any]] = {
    "constriction": {
        **_PUBLISHED,
        "particles": 30,
        **{name: getattr(Settings, name) for name in ("inertia", "cognitive", "social")},
    },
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
# Settings that have no meaning when there is no neighbourhood best.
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
_OF_THE_UPDATE = ("inertia", "cognitive", "social", "turbulence", "max_velocity", "velocity_share")
_METHOD_OF = {"rows": "perturbation", "units": "swarm", "block": "swarm"}
_READ_BY_TOPOLOGIES = {
    "neighbors": ("ring", "random"),
    "groups": ("groups", "subswarms"),
    "group_pull": ("subswarms",),
    "regroup_after": ("groups",),
}


def consistent(settings: Settings) -> Settings:
    """Add what the given settings imply, or raise if they contradict each other."""
    if settings.max_velocity is not None and settings.velocity_share is not None:
        raise ValueError("give max_velocity or velocity_share, not both")
    method, split = settings.method, settings.split
    if split and method not in ("auto", "cooperative", _METHOD_OF[split]):
        raise ValueError(f"split={split!r} belongs to method='cooperative', not {method!r}")
    if (split or method in ("cooperative", "perturbation")) and (name := _classic_only(settings)):
        raise ValueError(
            f"{name}={settings.explicit[name]!r} belongs to method='classic', where each "
            "particle follows the best of its neighbours"
        )
    implied = split and method != "perturbation"
    return _with_topology(settings.given(method="cooperative") if implied else settings)


def _classic_only(settings: Settings) -> str | None:
    idle = (None, False, "global")
    return next((name for name in _CLASSIC_ONLY if settings.explicit.get(name) not in idle), None)


def _with_topology(settings: Settings) -> Settings:
    for name, readers in _READ_BY_TOPOLOGIES.items():
        if name in settings.explicit:
            settings = settings.given(topology=settings.explicit.get("topology", readers[0]))
            if settings.topology not in readers:
                raise ValueError(f"{name} applies to the topologies {readers} only")
    if settings.topology == "ring" and (settings.neighbors or 2) % 2:
        raise ValueError(f"neighbors must be even on a ring; got {settings.neighbors}")
    if not isinstance(settings.topology, list):
        return settings
    count = len(settings.topology)
    if settings.explicit.get("particles", count) != count:
        raise ValueError(
            f"topology describes {count} particles, but particles={settings.particles}"
        )
    return settings.given(particles=count)


def setting_of_the_update(given: Settings) -> str | None:
    """A given setting that says how particles move, and so asks for the textbook update."""
    names = (name for name in (*_CLASSIC_ONLY, *_OF_THE_UPDATE) if name in given.explicit)
    return next(names, None if given.method in ("auto", "swarm") else "method")


def choose_method(settings: Settings, automatic: str) -> str:
    """The swarm asked for; else the classic one if a setting implies it; else `automatic`."""
    if settings.method == "perturbation":
        raise ValueError(
            "method='perturbation' needs a network with a loss for each row, in PSOTrainer, PSO "
            "or an estimator; leave it out here, or give method='swarm'"
        )
    if settings.method not in ("auto", "swarm"):
        return settings.method
    return "classic" if _classic_only(settings) else automatic


def resolve(given: Settings, defaults: Settings) -> Settings:
    """Complete the settings: explicit beats the preset, which beats `defaults`."""
    resolved = replace(defaults, explicit=given.explicit)
    for layer in (_PRESETS.get(given.preset, {}), given.explicit):
        if "max_velocity" in layer or "velocity_share" in layer:
            resolved = replace(resolved, max_velocity=None, velocity_share=None)
        resolved = replace(resolved, **layer)
    particles = resolved.particles
    if (count := len(resolved.guesses or ())) > particles:
        raise ValueError(
            f"x0 has {count} points, so particles must be at least that; got {particles}"
        )
    for name, most in (("neighbors", particles - 1), ("groups", particles)):
        if (count := given.explicit.get(name, 0)) > most:
            raise ValueError(
                f"{name} must be at most {most} with {particles} particles; got {count}"
            )
    return resolved
