"""End episodes early where their first steps already rank the particles."""

from dataclasses import dataclass, field

import numpy as np
import torch

from psotrain._swarm.cooperative import standings

#: The shares of an episode at which it may be ended, from a 32nd to the whole.
SHARES = 2 ** np.linspace(-5, 0, 11)
#: One iteration in so many plays whole episodes, and so tests the horizon.
_WHOLE_EVERY = 8
#: The least rank correlation between the returns at the horizon and those at the end.
_AGREEMENT = 0.75


def marks(length: int) -> np.ndarray:
    """The steps after which each of the `SHARES` of an episode has been played."""
    return np.ceil(SHARES * length).astype(int)


@dataclass
class Horizon:
    """Only for episodes of one fixed length. If a robot can fall, the end says the most."""

    #: Of every whole episode so far. It is 0 once two have differed, and None before the first.
    length: int | None = None
    #: For each of the `SHARES`, a running mean of that correlation.
    agreement: list[float] = field(default_factory=list)

    def at(self, iteration: int) -> int:
        """The steps after which this iteration's episodes are ended; 0 to play them out."""
        if not (self.length and self.agreement and iteration % _WHOLE_EVERY):
            return 0
        first = np.flatnonzero(np.array([0, *self.agreement]) < _AGREEMENT)[-1]
        return int(marks(self.length)[first]) if first < len(SHARES) - 1 else 0

    def note_lengths(self, steps: np.ndarray, horizon: int) -> None:
        """Of episodes that were played up to `horizon`."""
        if self.length is None:
            self.length = int(steps[0])
        if (steps != (horizon or self.length)).any():
            self.length = 0

    def compare(self, returns: np.ndarray) -> None:
        """Learn from whole episodes: each particle's return at each share, (particles, shares)."""
        count = len(returns)
        ranks = standings(torch.from_numpy(np.nan_to_num(returns.T))).numpy()
        # Ties count as disagreement, so a reward that comes late is always waited for.
        found = ranks @ ranks[-1] / max(count * (count**2 - 1) / 3, 4)
        self.agreement = ((found + (self.agreement or found)) / 2).tolist()
