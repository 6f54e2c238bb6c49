"""`Swarm`: ask and tell, for users who run the loop themselves."""

from typing import Any, Unpack

import torch
from torch import Tensor

from psotrain import _checks
from psotrain._scoring.function import to_losses
from psotrain._settings import Settings, check_settings, spelt_out
from psotrain._swarm.classic import Classic
from psotrain._swarm.methods import build_for_function, check_state, method_state


class Swarm:
    """A classic swarm that never calls the objective: `ask` for points and `tell` their losses.

    Args:
        dimensions: Needed unless `bounds` or `init_range` has a pair for each dimension.
        swarms: How many independent swarms fly in the one tensor.
        dtype: Of the positions; torch's default dtype if not given.
        device: Of the positions; the CPU if not given.
        **settings: As for `minimize`; see docs/settings.md.

    >>> swarm = Swarm(2, bounds=(-5, 5), particles=20, seed=0)
    >>> for _ in range(100):
    ...     points = swarm.ask()  # (swarms, particles, dimensions)
    ...     swarm.tell((points - 1).square().sum(-1))
    >>> swarm.best_position.round(decimals=2).tolist()
    [[1.0, 1.0]]
    """

    @spelt_out
    def __init__(
        self,
        dimensions: int | None = None,
        *,
        swarms: int = 1,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        given = check_settings(settings)
        if given.get("method") == "cooperative" or given.get("backend") == "ray":
            raise ValueError(
                "Swarm is the classic method and scores nothing itself; for "
                "method='cooperative' or backend='ray' use minimize or PSOTrainer"
            )
        swarms = _checks.checked("swarms", swarms, _checks.whole(1))
        method, _ = build_for_function("classic", given, dimensions, swarms, dtype, device)
        assert isinstance(method, Classic)
        self._method, self._core = method, method.core

    def ask(self) -> Tensor:
        """The points to score, (swarms, particles, dimensions); the same until `tell`.

        With `asynchronous=True` it is one particle at a time, (swarms, 1, dimensions).
        """
        return self._core.ask().clone()

    def tell(self, losses: Any) -> None:
        """Take the losses of the points from `ask`, (swarms, particles).

        For a single swarm (particles,) will do, and for a single particle a number.
        NaN and infinity rank last.
        """
        core = self._core
        if not core.asked:
            raise RuntimeError("tell takes the losses of the points from ask; call ask first")
        losses = to_losses(losses, core.cost.device, "losses must be")
        shape = core.cost[:, core.turn].shape
        if (1, 1, *losses.shape)[-max(2, losses.ndim) :] != shape:
            raise ValueError(f"losses must have shape {tuple(shape)}; got {tuple(losses.shape)}")
        core.tell(core.to_cost(losses.reshape(shape)))

    @property
    def best_position(self) -> Tensor:
        """The best point that each swarm has been told of, (swarms, dimensions)."""
        return self._core.best()[0][:, 0]

    @property
    def best_loss(self) -> Tensor:
        """The loss at `best_position`, (swarms,); infinite while no loss has been finite."""
        cost = self._core.best()[1][:, 0]
        return -cost if self._core.settings["maximize"] else cost

    @property
    def positions(self) -> Tensor:
        """A copy of the positions, (swarms, particles, dimensions), before any rounding."""
        return self._core.position.clone()

    @property
    def velocities(self) -> Tensor:
        """A copy of the velocities, (swarms, particles, dimensions)."""
        return self._core.velocity.clone()

    @property
    def personal_bests(self) -> Tensor:
        """A copy of each particle's best position, (swarms, particles, dimensions)."""
        return self._core.personal_best.clone()

    @property
    def iteration(self) -> int:
        """How many times every particle has been told its loss."""
        return self._core.iteration

    def state_dict(self) -> dict[str, Any]:
        """A copy of everything that changes as the swarm flies, its generator included."""
        return method_state(self._method)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict()` of a swarm with the same settings."""
        check_state(state, {"method": "classic"}, "swarm")
        self._method.load_state_dict(state)
