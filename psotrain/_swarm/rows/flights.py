"""One iteration's flights of the rows' sub-swarms, and what each search remembers of them."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from psotrain._base.offsets import STARTS, Offsets
from psotrain._settings.swarm import Settings
from psotrain._swarm.random import Random
from psotrain._swarm.rows import reach
from psotrain._swarm.rows.consensus import Guide, consensus, weigh_uses
from psotrain._swarm.rows.survey import Survey
from psotrain._swarm.schedules import Clock, value_at
from psotrain._swarm.update import move

#: Where the loss has steps, what one flight finds counts this much beside the expectation.
_TRUST_IN_STEPS = 0.3
_WIDE_WEIGHT = 2.0
#: A layer's uses are weighed if there are so many, once its expectation has had a few turns.
_MANY_USES, _FIRST_TURNS = 8, 8


@dataclass
class Memory:
    size: float = reach.LEAST
    turns: int = 0
    #: See `Guide`.
    expectation: Tensor | None = None

    @property
    def has_steps(self) -> bool:
        return self.size > 2 * reach.LEAST


class Flown(NamedTuple):
    offsets: Offsets
    #: By how much each particle beat the first, (particles, rows).
    gains: Tensor


class Finding(NamedTuple):
    number: int
    consensus: Tensor
    #: The share of a row's worth that it holds, as against noise.
    clarity: float


class Flights:
    def __init__(self, settings: Settings, random: Random) -> None:
        self._settings, self._random = settings, random
        self._adapts = "turbulence" not in settings.explicit
        self._twice = not {"cognitive", "social"}.isdisjoint(settings.explicit)
        self.memories: dict[str, Memory] = {}
        #: The most flights that a search can make in one turn.
        self.most = 1 + 2 * self._adapts + self._twice

    def __call__(self, survey: Survey, due: dict[int, int], clock: Clock) -> list[Finding]:
        """Fly the searches whose numbers are `due`, each with so many particles."""
        memories = {n: self.memories.setdefault(survey.searches[n].key, Memory()) for n in due}
        offsets = {n: self._scatter(survey, n, due[n], memories[n], clock) for n in due}
        trials = [n for n in due if self._adapts and reach.is_trial(memories[n].turns)]
        small = [(n, offsets[n]._replace(size=offsets[n].size / reach.TRIAL)) for n in trials]
        answers = self._costs(survey, [*offsets.items(), *small])
        costs = dict(zip(due, answers, strict=False))
        flown = {n: [Flown(offsets[n], _gains(costs[n][:1], costs[n]))] for n in due}
        for number, trial in zip(trials, answers[len(due) :], strict=True):
            gains = flown[number][0].gains, _gains(trial[:1], trial)
            memories[number].size = reach.resized(memories[number].size, *gains)
        stuck = [n for n in due if memories[n].has_steps and reach.on_plateau(flown[n][0].gains)]
        self._look_further(survey, {n: flown[n][0] for n in stuck}, costs)
        if self._twice:
            again = [(n, self._moved(flown[n][0], clock)) for n in due]
            for (n, moved), second in zip(again, self._costs(survey, again), strict=True):
                flown[n].append(Flown(moved, _gains(second[:1], second)))
        return self._findings(survey, flown, memories)

    def _scatter(
        self, survey: Survey, number: int, particles: int, memory: Memory, clock: Clock
    ) -> Offsets:
        """The particles start at rest on the row's own output, and so feel only turbulence."""
        search, start = survey.searches[number], int(self._random.host.integers(STARTS))
        size = memory.size if self._adapts else value_at("turbulence", self._settings, clock)
        return Offsets(particles, search.rows, search.width, max(size, 1e-6), start)

    def _costs(self, survey: Survey, flights: list[tuple[int, Offsets]]) -> list[Tensor]:
        losses = survey.fly(flights) if flights else []
        return [-each for each in losses] if self._settings.maximize else losses

    def _look_further(
        self, survey: Survey, stuck: dict[int, Flown], costs: dict[int, Tensor]
    ) -> None:
        """The same offsets fly wide, and count if they then beat their row's best."""
        wide = [(n, flown.offsets._replace(size=reach.WIDE)) for n, flown in stuck.items()]
        for (number, flown), far in zip(stuck.items(), self._costs(survey, wide), strict=True):
            better = _gains(costs[number].amin(0, keepdim=True), far).clamp_(min=0)
            flown.gains.add_(better, alpha=_WIDE_WEIGHT)

    def _moved(self, first: Flown, clock: Clock) -> Offsets:
        """The second flight: toward each particle's personal best, and its row's best."""
        offsets, gains = first
        left, right = offsets.factors(gains)
        position = (left * right).transpose(0, 1).contiguous()
        velocity = position.clone()
        # A particle that did worse than the mean prefers the output that it started from.
        personal_best = position * (gains > gains.mean(0)).T[:, :, None]
        rows = torch.arange(offsets.rows, device=gains.device)
        targets = {"cognitive": personal_best, "social": position[rows, gains.argmax(0), None]}
        pulls = [(value_at(name, self._settings, clock), at) for name, at in targets.items()]
        kick = self._random.noise(position.shape).to(position)
        move(position, velocity, 0.0, pulls, math.inf, kick, self._random)
        return offsets._replace(positions=position.transpose(0, 1))

    def _findings(
        self, survey: Survey, flown: dict[int, list[Flown]], memories: dict[int, Memory]
    ) -> list[Finding]:
        findings: list[Finding] = []
        guide: Guide | None = None
        for number in sorted(flown, reverse=True):
            search, memory = survey.searches[number], memories[number]
            felt = survey.felt(number, flown[number][0].offsets.size)
            own = guide if search.of_outputs else None
            findings.append(Finding(number, *_agree(flown[number], felt, own, memory, search.uses)))
            memory.turns += 1
            if number == len(survey.searches) - 1:
                guide = Guide(findings[0].consensus)
        return findings[::-1]

    def state_dict(self) -> dict[str, Any]:
        return {key: asdict(memory) for key, memory in self.memories.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.memories = {key: Memory(**memory) for key, memory in state.items()}


def _gains(reference: Tensor, costs: Tensor) -> Tensor:
    """A row with a loss that is not finite has nothing to say."""
    gains = reference - costs
    if not math.isfinite(gains.sum()):
        gains = gains.nan_to_num(0.0, 0.0, 0.0).mul_(gains.isfinite().all(0))
    return gains


def _agree(
    flights: list[Flown], felt: Tensor | None, guide: Guide | None, memory: Memory, uses: int
) -> tuple[Tensor, float]:
    """The rows' consensus, and its clarity."""
    _, rows, width, *_ = flights[0].offsets
    seen = min(1.0, sum(each.offsets.particles - 1 for each in flights) / width)
    features = guide.features(rows) if guide and (seen < 1 or memory.has_steps) else None
    expected = None
    if features is not None:
        if memory.expectation is None or memory.expectation.shape != (features.shape[1], width):
            memory.expectation = features.new_zeros(features.shape[1], width)
        expected = _within(features @ memory.expectation, felt)
    first, *more = (consensus(each.gains, each.offsets, expected) for each in flights)
    found = _within(sum(more, first) / len(flights) if more else first, felt)
    if guide is None or features is None or expected is None or memory.expectation is None:
        return found, seen
    guide.correct(memory.expectation, features, found, seen)
    if uses >= _MANY_USES and memory.turns > _FIRST_TURNS:
        weigh_uses(memory.expectation, uses, expected, found)
        seen = min(1.0, seen * uses)
    trust = seen**0.5 * (_TRUST_IN_STEPS if memory.has_steps else 1.0)
    return expected.add_(found, alpha=trust), seen**0.5


def _within(found: Tensor, felt: Tensor | None) -> Tensor:
    return found if felt is None else found.mul_(felt)
