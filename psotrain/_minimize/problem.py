"""A function's domain, and the swarm that suits it. `minimize` and `Swarm` both start here."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from psotrain._base import checks
from psotrain._base.devices import widest_float
from psotrain._compat.states import check_state
from psotrain._minimize.constraints import INFEASIBLE, Constraints, on_host
from psotrain._minimize.parameters import Parameters
from psotrain._settings.swarm import Settings, choose_method, setting_of_the_update
from psotrain._swarm.classic import Classic
from psotrain._swarm.cooperative import ONE_BLOCK
from psotrain._swarm.methods import build_method, method_state
from psotrain._swarm.space import Space, count_dimensions

# A function's values may sit on a large constant, so any gain counts and no digit is dropped.
_TEXTBOOK = Settings(topology="von_neumann", restart_after=100, real_gain=0.0, double_costs=True)
_TURNING = replace(
    _TEXTBOOK,
    principal_axes=True,
    topology="ring",
    neighbors=8,
    inertia=0.6,
    cognitive=1.2,
    social=1.7,
    restart_after=60,
)
_FEWEST_PARTICLES = 8


class Problem:
    """The keywords are those of `minimize`. `budget` is its `max_evaluations`."""

    def __init__(
        self,
        given: Settings,
        *,
        dimensions: int | None,
        runs: int,
        dtype: torch.dtype | None,
        device: torch.device | str | None,
        x0: Any = None,
        constraints: Any = None,
        space: Any = None,
        arrays: bool = False,
        noisy: bool = False,
        budget: int | None = None,
    ) -> None:
        self.runs = checks.checked("runs", runs, checks.whole(1))
        self.noisy, self._budget = noisy, budget
        many = isinstance(constraints, list | tuple)
        self._rules = [*constraints] if many else [] if constraints is None else [constraints]
        self._name = choose_method(given, "classic")
        _refuse_what_cannot_work(given, x0=x0 is not None, constraints=self._rules, noisy=noisy)
        self.parameters = None if space is None else Parameters(space)
        #: From points to what the user's functions take, where that is not the points themselves.
        self.present = self.parameters.dicts if self.parameters else None
        if self.parameters is not None:
            given = _in_unit_cube(given, dimensions, len(self.parameters.names))
        self._like = _like(dtype, device, precise=bool(arrays or self._rules or self.parameters))
        if self._rules and widest_float(self._like.device) != torch.float64:
            raise ValueError(f"constraints need float64, which {self._like.device} does not have")
        if x0 is not None and self.parameters is not None:
            x0 = x0 if isinstance(x0, list | tuple) and x0 else [x0]
            x0 = [self.parameters.point(each) for each in x0]
        self._guesses = None if x0 is None else checks.checked("x0", x0, checks.points)
        if dimensions is not None:
            dimensions = checks.checked("dimensions", dimensions, checks.whole(1))
        elif self._guesses and len(given.bounds or ()) < 2 and len(given.init_range or ()) < 2:
            dimensions = len(self._guesses[0])
        self.dimensions = count_dimensions(given, dimensions)
        self._given = _with_guesses(given, self._guesses, self.dimensions)
        self._build(not setting_of_the_update(given), None)

    def _build(self, turning: bool, particles: int | None) -> None:
        defaults = ONE_BLOCK if self._name != "classic" else _TURNING if turning else _TEXTBOOK
        defaults = replace(
            defaults,
            particles=particles or self._particles(defaults.particles),
            guesses=self._guesses,
            # Under noise no iteration is sure to have gained nothing.
            restart_after=0 if self.noisy else defaults.restart_after,
        )
        self.method, self.settings = build_method(
            self._name, self._given, defaults, self.dimensions, self._like, self.runs
        )
        self.space = Space(self.settings, self.dimensions, self.method.random)
        self.constraints = None
        if self._rules:
            self.constraints = Constraints(self._rules, self.space, self.continuous(), self.present)
            self.classic.keep_to(self.constraints.repair)

    @property
    def classic(self) -> Classic:
        assert isinstance(self.method, Classic)
        return self.method

    def _particles(self, usual: int) -> int:
        """Fewer on a small budget, which buys more from many iterations than from a wide swarm."""
        given, count = self._given, usual
        if self._budget is not None:
            fewest = min(_FEWEST_PARTICLES, self._budget // 4)
            count = min(usual, max(fewest, math.isqrt(self._budget) // 3))
            count = max(count, min(usual, max((given.neighbors or 1) + 1, given.groups or 0)))
        return max(count, len(self._guesses or ()))

    def continuous(self) -> np.ndarray:
        """Which dimensions can take a small step."""
        space = self.space
        wide = space.scale > 0
        wide = wide if space.integers is None else wide & ~space.integers
        return wide.cpu().numpy() & (self.parameters.continuous if self.parameters else True)

    def settle(self, points: Tensor) -> Tensor:
        """The points to score for these: within bounds, rounded, and on the equalities."""
        points = points.clone()
        if self.constraints is not None:
            self.constraints.repair(points)
        return self.space.snap(points)

    def real_cost(self, cost: Tensor) -> Tensor:
        """Infinity in place of the cost of a violation."""
        return cost.masked_fill(cost >= INFEASIBLE, math.inf) if self.constraints else cost

    def params(self, points: Tensor) -> list[dict[str, Any]] | None:
        return None if self.parameters is None else self.parameters.dicts(on_host(points))

    def _traits(self) -> list[str]:
        """What gives a saved state its meaning."""
        names = self.parameters and f"a space of {', '.join(map(str, self.parameters.names))}"
        rules = self._rules and f"constraints ({len(self._rules)})"
        return [trait for trait in (names, rules, self.noisy and "noisy=True") if trait]

    def state_dict(self) -> dict[str, Any]:
        return method_state(self.method) | {"traits": self._traits()}

    def load_state_dict(self, state: dict[str, Any], mark: str) -> None:
        """The state decides what the user left open: the update, and the size of the swarm."""
        check_state(state, self._name, mark)
        if (saved := state.get("traits", [])) != self._traits():
            lists = (" and ".join(traits) or "none of these" for traits in (saved, self._traits()))
            raise ValueError(
                "go on with the same space, constraints and noisy: the saved state has {}, "
                "and this has {}".format(*lists)
            )
        swarm = state["swarm"] if "swarm" in state else state["swarms"][0]
        if (turning := "axes" in swarm) and (name := setting_of_the_update(self._given)):
            raise ValueError(
                f"the saved state is of the default swarm, and cannot go on with {name}="
            )
        before = dict(vars(self))
        try:
            self._build(turning, swarm["position"].shape[1])
            self.method.load_state_dict(state)
        except Exception:
            vars(self).update(before)
            raise


def _refuse_what_cannot_work(given: Settings, **classic_only: Any) -> None:
    if given.split in ("rows", "units"):
        raise ValueError(
            f"split={given.split!r} is for a network, and a function has nothing to split; "
            "leave it out, or give split='block'"
        )
    for name, value in classic_only.items():
        if value and given.method == "cooperative":
            raise ValueError(
                f"{name} belongs to method='classic': a cooperative swarm's answer is a mean, "
                "and not the best point that it has scored"
            )


def _in_unit_cube(given: Settings, dimensions: int | None, count: int) -> Settings:
    others = {name: getattr(given, name) for name in ("bounds", "init_range", "integers")}
    for name, value in (others | {"dimensions": dimensions}).items():
        if value:
            raise ValueError(f"give space or {name}, not both: the space says what is searched")
    return given.given(bounds=[[0.0, 1.0]] * count)


def _like(dtype: torch.dtype | None, device: torch.device | str | None, precise: bool) -> Tensor:
    like = torch.empty(0, dtype=dtype, device=device)
    if not like.is_floating_point():
        raise ValueError(f"dtype must be a floating-point type; got {dtype}. See integers=")
    return like.to(widest_float(like.device)) if precise and dtype is None else like


def _with_guesses(given: Settings, guesses: list[list[float]] | None, count: int) -> Settings:
    """Check the guesses. Where no bounds say how far to look, their own size does."""
    if guesses is None:
        return given
    points, walls = np.array(guesses), np.array(given.bounds or [[-math.inf, math.inf]])
    if points.shape[1] != count:
        raise ValueError(f"x0 has {points.shape[1]} coordinates, but there are {count} dimensions")
    if len(walls) not in (1, count):
        return given  # The space has the error for that.
    # A result in float32 may be given back as a guess.
    low, high = walls.T + np.array([[-1e-7], [1e-7]]) * abs(walls.T)
    if len(outside := points[((points < low) | (points > high)).any(1)]):
        raise ValueError(f"x0 must lie within the bounds; got {outside[0].tolist()}")
    if given.init_range or np.isfinite(walls).all():
        return given
    reach = np.maximum(1, abs(points).max(0))
    around = np.stack([points.min(0) - reach, points.max(0) + reach], 1)
    closed = np.isfinite(walls).all(1, keepdims=True)
    return given.given(init_range=np.where(closed, walls, around).tolist())
