"""Ready the memory for a swarm, or refuse one that cannot fit."""

import functools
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


@functools.cache
def keep_freed_blocks() -> None:
    """Have the allocator reuse the scorers' temporaries, which can halve an iteration's time.

    glibc hands large freed blocks back to the system, and then pays a fault for each page of the
    next one. Its idea of large grows to the largest block yet freed, up to 32 MB. This one is
    never touched, so it costs nothing.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def check_fits(particles: int, dimensions: int, dtype: torch.dtype, device: torch.device) -> None:
    needed, available = _COPIES * particles * dimensions * dtype.itemsize, _available(device)
    if needed > available:
        raise MemoryError(
            f"{particles:,} particles of {dimensions:,} dimensions need about "
            f"{needed / 1e9:,.1f} GB, and there are {available / 1e9:,.1f} GB. "
            "Lower particles, or the number of weights."
        )
