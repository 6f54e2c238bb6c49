"""Coefficients that change over a run."""

from typing import NamedTuple

from psotrain._base import checks
from psotrain._settings.swarm import Settings

#: The length of a (start, end) schedule when nothing says how long the run is.
DEFAULT_HORIZON = 1000


class Clock(NamedTuple):
    """Where a run stands: iterations done, and the share of its limit used, if it has one."""

    iteration: int
    progress: float | None = None


def value_at(name: str, settings: Settings, clock: Clock) -> float:
    """The present value of the coefficient `name`."""
    schedule = getattr(settings, name)
    if isinstance(schedule, float):
        return schedule
    if isinstance(schedule, list):
        start, end = schedule
        return start + (end - start) * _share(settings.schedule_iterations, clock)
    if isinstance(schedule, dict):
        return schedule[max(first for first in schedule if first <= clock.iteration)]
    check = checks.finite if name == "inertia" else checks.non_negative
    return checks.checked(f"{name}({clock.iteration})", schedule(clock.iteration), check)


def _share(horizon: int | None, clock: Clock) -> float:
    if horizon is None and clock.progress is not None:
        return clock.progress
    return min(1.0, clock.iteration / (horizon or DEFAULT_HORIZON))


def is_scheduled(settings: Settings) -> bool:
    return not all(
        isinstance(getattr(settings, name), float) for name in ("inertia", "cognitive", "social")
    )


def is_stable(inertia: float, pulls: list[float]) -> bool:
    """Whether a swarm's spread stays finite.

    Two pulls must sum to less than 24(1 - w^2)/(7 - 5w). The same sum in three independent
    parts varies less, and so may be larger.
    """
    if abs(inertia) >= 1:
        return False
    return sum(pulls) < 12 * (1 - inertia**2) / (3 * (1 - inertia) + (1 + inertia) / len(pulls))
