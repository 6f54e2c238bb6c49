"""Share an iteration's work among the searches: how many particles each gets, and how often.

The work stays a fixed multiple of a forward pass, so layers of a deep network take turns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from psotrain._base.offsets import COUNTS
from psotrain._swarm.rows.survey import Search

#: What the flights may cost, as a multiple of the rest of the iteration.
_BUDGET = 1.0
#: Loose parameters matter less than a layer of as many dimensions.
_LOOSE_SHARE = 0.25
#: The search nearest the loss guides the others, and so sees all its dimensions if it can; else
#: it has at least this many particles.
_GUIDE_PARTICLES = 20
_FEWEST = 4


class Turn(NamedTuple):
    particles: int
    #: It flies in one of so many iterations.
    period: int


def deal_turns(searches: Sequence[Search], cost: float, particles: int | None) -> list[Turn]:
    if particles is not None:
        return [Turn(_at_least(min(particles, each.width + 1)), 1) for each in searches]
    turns = []
    for search, rate in zip(searches, _rates(searches, _BUDGET * cost), strict=True):
        # A flight must be worth the calls that it makes.
        least = min(search.width + 1, max(_FEWEST, search.overhead / search.cost))
        if search is searches[-1]:
            in_full = len(searches) > 1 and search.width < COUNTS[-1]
            fewest = search.width + 1 if in_full else min(search.width + 1, _GUIDE_PARTICLES)
            least = rate = max(rate, fewest)
        period = 1 if search.aside else max(1, round(least / rate))
        turns.append(Turn(_nearest(rate * period, search.width), period))
    return turns


def _rates(searches: Sequence[Search], budget: float) -> list[float]:
    """Particles an iteration, such that the noise is least within the budget.

    A search's noise is width / particles, and counts by the root of the weights that it steers.
    """
    wants = [
        math.sqrt(each.width / each.cost)
        * max(1, sum(part.places.size for part in each.parts)) ** 0.25
        * (1.0 if any(part.design for part in each.parts) else _LOOSE_SHARE)
        for each in searches
    ]
    rates = [0.0] * len(searches)
    # Those that reach a particle for each dimension leave the rest of their share to the others.
    most = [min(each.width + 1, COUNTS[-1]) for each in searches]
    order = sorted(range(len(searches)), key=lambda number: most[number] / wants[number])
    for place, number in enumerate(order):
        level = budget / sum(wants[other] * searches[other].cost for other in order[place:])
        rates[number] = min(most[number], level * wants[number])
        budget -= rates[number] * searches[number].cost
    return rates


def _at_least(count: float) -> int:
    return next((each for each in COUNTS if each >= count), COUNTS[-1])


def _nearest(count: float, width: int) -> int:
    near = min(COUNTS[1:], key=lambda each: abs(math.log(each / count)))
    return _at_least(width + 1) if max(near, count) > width else near
