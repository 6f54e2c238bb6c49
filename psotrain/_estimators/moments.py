"""The centre and the spread of targets that come in batches."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    weight: float
    #: One for each output.
    centre: np.ndarray
    #: One for all outputs, which keeps their shares of the loss. Exactly 0 for constant targets.
    spread: float

    @classmethod
    def of(cls, y: np.ndarray, weight: np.ndarray) -> "Moments":
        y, weight = y[weight > 0], weight[weight > 0]
        centre = np.average(y, 0, weight) if np.ptp(y, 0).any() else y[0].copy()
        spread = float(np.average((y - centre) ** 2, 0, weight).mean() ** 0.5)
        return cls(float(weight.sum()), centre, spread)

    def joined(self, other: "Moments") -> "Moments":
        weight, gap = self.weight + other.weight, other.centre - self.centre
        share = other.weight / weight
        within = (1 - share) * self.spread**2 + share * other.spread**2
        between = share * (1 - share) * np.mean(gap**2)
        return Moments(weight, self.centre + share * gap, float(within + between) ** 0.5)
