"""Coefficients that change over a run."""

from typing import Any, NamedTuple

from psotrain import _checks

#: The length of a (start, end) schedule when nothing says how long the run is.
DEFAULT_HORIZON = 1000


class Clock(NamedTuple):
    """Where a run stands: iterations done, and the share of its limit used, if it has one."""

    iteration: int
    progress: float | None = None


def value_at(name: str, settings: dict[str, Any], clock: Clock) -> float:
    """The present value of the coefficient `name`."""
    schedule = settings[name]
    if isinstance(schedule, float):
        return schedule
    if isinstance(schedule, list):
        start, end = schedule
        return start + (end - start) * _share(settings["schedule_iterations"], clock)
    if isinstance(schedule, dict):
        return schedule[max(first for first in schedule if first <= clock.iteration)]
    return _checks.checked(f"{name}({clock.iteration})", schedule(clock.iteration), _checks.finite)


def _share(horizon: int | None, clock: Clock) -> float:
    if horizon is None and clock.progress is not None:
        return clock.progress
    return min(1.0, clock.iteration / (horizon or DEFAULT_HORIZON))


def is_stable(inertia: float, pull: float) -> bool:
    """Whether a swarm's spread stays finite, with `pull` the sum of its pulls."""
    return abs(inertia) < 1 and pull < 24 * (1 - inertia**2) / (7 - 5 * inertia)
