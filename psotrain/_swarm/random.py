"""A swarm's own source of random numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LEVELS = 2**16


class Random:
    """Draws on the CPU from NumPy's SFC64, and on other devices from a torch generator."""

    def __init__(self, seed: int | None, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        self._bits = np.random.SFC64(seed)
        self.host = np.random.Generator(self._bits)
        self._on_device = None
        if device.type != "cpu":
            self._on_device = torch.Generator(device).manual_seed(self.seed())
        self._cheap = device.type == "cpu" and dtype.itemsize >= 4
        #: `factors` times this is uniform between 0 and 1.
        self.unit = 1 / (_LEVELS - 1) if self._cheap else 1.0

    def seed(self) -> int:
        return int(self.host.integers(2**62))

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Uniform between 0 and 1, at full precision."""
        if self._on_device is not None:
            return torch.rand(
                shape, generator=self._on_device, dtype=self.dtype, device=self.device
            )
        precision = np.float64 if self.dtype == torch.float64 else np.float32
        return torch.from_numpy(self.host.random(shape, dtype=precision)).to(self.dtype)

    def factors(self, shape: Sequence[int]) -> Tensor:
        """Uniform between 0 and `1 / unit`.

        Four 16-bit factors come from each 64-bit draw, and the caller folds `unit` into a
        coefficient. `torch.rand` would cost more than a wide network's forward pass.
        """
        if not self._cheap:
            return self.uniform(shape)
        count = math.prod(shape)
        levels = self._bits.random_raw(-(-count // 4)).view(np.uint16)[:count]
        return torch.from_numpy(levels.reshape(shape)).to(self.dtype)

    def noise(self, shape: Sequence[int]) -> Tensor:
        """Uniform with mean 0 and variance 1."""
        return self.factors(shape).sub_(0.5 / self.unit).mul_(math.sqrt(12) * self.unit)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = dict(self._bits.state)
        state["state"] = [int(word) for word in state["state"]["state"]]
        state["on_device"] = None if self._on_device is None else self._on_device.get_state()
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        words = np.array(state["state"], dtype=np.uint64)
        self._bits.state = {**state, "state": {"state": words}}  # type: ignore[typeddict-item]
        if self._on_device is not None and state["on_device"] is not None:
            self._on_device.set_state(state["on_device"].cpu())
