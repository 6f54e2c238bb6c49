"""The one step: a method joined to some weights, for `PSOTrainer` and `PSO` alike."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from psotrain._base.warn import warn_user
from psotrain._base.weights import Weights
from psotrain._compat.states import TUNED_VERSION, method_name
from psotrain._run import advice, methods
from psotrain._run.methods import Method
from psotrain._run.penalty import Penalty
from psotrain._scoring.check import CannotBatch
from psotrain._scoring.ladder import Choice
from psotrain._scoring.traceable import NotFinite, Traceable
from psotrain._settings.swarm import Settings
from psotrain._swarm.classic import Classic
from psotrain._swarm.methods import method_state

#: A loss this close to the last step's comes from the same objective, rounding aside.
SAME_LOSS = 1e-5


class Scorer(Protocol):
    """The user's code on one batch. Positions are (n, weights), and their losses (n,)."""

    @property
    def weights(self) -> Weights: ...

    def score(self, positions: Tensor) -> Tensor:
        """By the fastest path that has passed the check."""

    def plain(self, positions: Tensor) -> Tensor:
        """By the code itself."""

    def traceable(self) -> Traceable: ...

    def calls(self) -> tuple[str, ...]:
        """The names of its torch calls."""

    def has_classes(self) -> bool:
        """Whether the targets are classes."""

    def unit_blocks(self) -> list[Tensor] | None:
        """Each layer's units as places in a position, if this is a `PartScorer` for them."""

    @property
    def has_units(self) -> bool:
        """Whether `unit_blocks` would give any."""


class Driver:
    """Lasts across steps. Its method starts anew if the weights are changed from outside."""

    def __init__(self, given: Settings) -> None:
        #: As the user gave them.
        self.given = given
        self._use(None, given)
        #: The weights last put in the model, and their cost on the data last trained on.
        self.held: Tensor = torch.empty(0, device="cpu")
        self.held_cost = math.inf
        #: Why node perturbation was wanted and is not in use.
        self._refusal: CannotBatch | None = None
        self.has_warned = False

    def _use(self, method: Method | None, settings: Settings, tuned: bool = False) -> None:
        #: `tuned` marks a classic swarm with the settings for small networks.
        self.method, self.settings, self.tuned = method, settings, tuned
        self.algorithm = None if method is None else method.algorithm
        self.perturbs = isinstance(method, methods.NodePerturbation)
        #: Whether the costs that the method remembers include a `Penalty`.
        self._penalised = False

    def describe(self, swarms: Choice | None) -> Choice | None:
        """The scorer in use. `swarms` is the one that a swarm would have."""
        if isinstance(self.method, methods.NodePerturbation):
            return Choice("per row", self.method.summary)
        if swarms is None or self._refusal is None:
            return swarms
        return Choice(swarms.name, f"{swarms.reason}; not per row, as {self._refusal}")

    def warn_once(self, why_loop: str | None) -> None:
        """Say so if the run has fallen back to a much weaker method, or to the plain loop."""
        method, refusal, message = self.method, self._refusal, None
        if self.has_warned or method is None:
            return
        if refusal is not None and not isinstance(refusal, NotFinite):
            if method.blocks is None or self.given.asks_for_perturbation:
                message = advice.weaker(f"a {method.algorithm}", refusal)
        elif isinstance(method, methods.NodePerturbation) and method.handicap:
            message = advice.partly_weaker(method.handicap)
        if message := message or (why_loop and advice.slower(why_loop)):
            self.has_warned = True
            warn_user(message)

    def answer(self) -> Tensor:
        """The method's best weights so far."""
        assert self.method is not None
        return self.method.best()[0][0, 0]

    def goes_on(self, weights: Weights) -> bool:
        """Whether there is a method, and the model still holds the weights that it left there."""
        return self.method is not None and torch.equal(weights.read(), self.held)

    def ready(self, scorer: Scorer, count: int, may_perturb: bool = True) -> Method:
        """The method, chosen by the size of the whole model and by what the batch shows of it."""
        given, method, goes_on = self.given, self.method, self.goes_on(scorer.weights)
        if method and goes_on and not isinstance(self._refusal, NotFinite):
            return method
        if method is not None:
            given = given.given(seed=method.random.seed())
        if not goes_on:
            self._use(None, given)
            self.held, self.held_cost = scorer.weights.read(), math.inf
        self._refusal, classes = None, scorer.has_classes()
        if may_perturb and methods.wants_perturbation(given, count, classes):
            trial, settings = methods.perturbation(given, self.held, scorer.weights.scale())
            try:
                trial.prepare(scorer.traceable(), self.held)
                self._use(trial, settings)
            except CannotBatch as reason:
                self._refusal = reason.with_traceback(None)
        name = methods.swarm_for(given, count, classes)
        return self.method or self._build_swarm(name, scorer, given, self.held)

    def _build_swarm(self, name: str, scorer: Scorer, given: Settings, start: Tensor) -> Method:
        blocks = scorer.unit_blocks() if name == "cooperative" and given.split != "block" else None
        tuned = name == "classic" and methods.is_tuned(given, len(start), scorer.calls())
        swarm, settings = methods.swarm(name, given, start, scorer.weights.scale(), blocks, tuned)
        self._use(swarm, settings, tuned)
        return swarm

    def iterate(
        self,
        scorer: Any,
        changed: bool,
        progress: float | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        """One iteration with a `Scorer`. `changed` says that the objective is not the last one."""
        method = self.method
        assert method is not None
        if self.perturbs:
            try:
                method.iterate(scorer.traceable(), changed, progress)
            except CannotBatch as reason:
                self._refusal = reason.with_traceback(None)
                self._fall_back(scorer, method)
        elif method.blocks is None:
            changed = changed or self._penalised != bool(penalty)
            method.iterate(partial(_losses, scorer, penalty), changed, progress)
            self._penalised = bool(penalty)
        elif scorer.has_units:
            method.iterate(scorer, changed, progress)
        else:
            self._fall_back(scorer, method)
            self.iterate(scorer, changed, progress)

    def _fall_back(self, scorer: Scorer, failed: Method) -> None:
        """Go on from a method's answer, with the best swarm that the scorer still allows."""
        onward = replace(self.given, init_range=None)
        self._build_swarm("cooperative", scorer, onward, failed.best()[0][0, 0])

    def step(self, scorer: Scorer, changed: bool, cost: float) -> float:
        """Iterate, and put the answer in the model if it costs less than `cost`.

        Returns the lower of the two costs.
        """
        method = self.method
        assert method is not None
        if not method.iteration:
            cost = math.inf
            if method.start is not None and not isinstance(method, Classic):
                cost = self._offer(scorer, method.snap(method.start), cost)
        self.iterate(scorer, changed)
        if not isinstance(method, Classic):
            cost = self._offer(scorer, self.answer(), cost)
        elif better := method.answer(cost):
            position, cost = better
            self.publish(scorer.weights, position, cost)
        self.held_cost = cost
        return cost

    def _offer(self, scorer: Scorer, position: Tensor, cost_to_beat: float) -> float:
        cost = self.to_cost((scorer.plain if self.perturbs else scorer.score)(position[None]))
        if cost < cost_to_beat:
            self.publish(scorer.weights, position, cost)
        return min(cost, cost_to_beat)

    def to_cost(self, loss: Tensor) -> float:
        """Lower is better, and whatever is not finite is worst."""
        value = -float(loss) if self.given.maximize else float(loss)
        return value if math.isfinite(value) else math.inf

    def publish(self, weights: Weights, position: Tensor, cost: float) -> None:
        position = weights.settled(position)
        weights.write(position)
        self.held, self.held_cost = weights.read() if weights.aliased else position, cost

    def state_dict(self) -> dict[str, Any]:
        held = None if self.method is None else self.held.clone()
        state = method_state(self.method) | {"weights": held, "weights_cost": self.held_cost}
        if self.tuned:
            state |= {"version": TUNED_VERSION, "penalised": self._penalised}
        return state

    def restore(self, state: dict[str, Any], weights: Weights) -> None:
        """Take a checked `state_dict`. Nothing changes if it does not fit, nor does the model."""
        like = weights.read()
        held = like if state["weights"] is None else state["weights"].to(like, copy=True)
        method: Method | None = None
        settings, scale, name = self.given, weights.scale(), method_name(state)
        tuned = name == "classic" and state["version"] >= TUNED_VERSION
        tuned = tuned and methods.is_tuned(settings, len(like))
        if name:
            blocks = [torch.as_tensor(each, device=like.device) for each in state["blocks"] or ()]
            # Restarts scatter the swarm around the point where it first began.
            start = held if state["start"] is None else state["start"].to(like)
            method, settings = (
                methods.perturbation(settings, start, scale)
                if name == "perturbation"
                else methods.swarm(name, settings, start, scale, blocks or None, tuned)
            )
            method.load_state_dict(state)
        self._use(method, settings, tuned)
        self.held, self.held_cost, self._refusal = held, state["weights_cost"], None
        self._penalised = state.get("penalised", False)


def _losses(scorer: Scorer, penalty: Penalty | None, points: Tensor) -> Tensor:
    """From one swarm's points (1, n, weights) to (1, n)."""
    losses = scorer.score(positions := points.squeeze(0))
    return (losses if penalty is None else penalty.add(losses, positions)).unsqueeze(0)
