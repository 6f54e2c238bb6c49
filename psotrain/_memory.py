"""Refuse a swarm that cannot fit, before any of it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import torch

#: Positions, velocities and personal bests, plus the working copies of a move.
_COPIES = 5


def _available(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(particles: int, dimensions: int, dtype: torch.dtype, device: torch.device) -> None:
    needed, available = _COPIES * particles * dimensions * dtype.itemsize, _available(device)
    if needed > available:
        raise MemoryError(
            f"{particles:,} particles of {dimensions:,} dimensions need about "
            f"{needed / 1e9:,.1f} GB, and there are {available / 1e9:,.1f} GB. "
            "Lower particles, or the number of weights."
        )
