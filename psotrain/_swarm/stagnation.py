"""How long each swarm has gone without a gain. Kept on the host, where it is acted on."""

import math
from typing import Any

import torch


class Stagnation:
    """A best that gains less than the share `real_gain` of itself is only polishing."""

    def __init__(self, swarms: int, real_gain: float) -> None:
        self._margins = (1 + real_gain, 1 - real_gain)
        #: Iterations since each swarm's last gain.
        self.counts = [0] * swarms
        self._marks = [math.inf] * swarms

    def observe(self, bests: list[float]) -> None:
        for swarm, best in enumerate(bests):
            if best * self._margins[best < 0] < self._marks[swarm]:
                self._marks[swarm], self.counts[swarm] = best, 0
            else:
                self.counts[swarm] += 1

    def shift(self, before: list[float], after: list[float]) -> None:
        """A gain is measured on one batch: move the mark by what new data did to the best."""
        for swarm, (old, new) in enumerate(zip(before, after, strict=True)):
            if math.isfinite(new - old):
                self._marks[swarm] += new - old

    def reset(self, swarms: list[int]) -> None:
        for swarm in swarms:
            self._marks[swarm], self.counts[swarm] = math.inf, 0

    def state_dict(self) -> dict[str, Any]:
        marks = torch.tensor(self._marks, dtype=torch.float64)
        return {"stale": torch.tensor(self.counts), "stale_cost": marks}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.counts, self._marks = state["stale"].tolist(), state["stale_cost"].tolist()
