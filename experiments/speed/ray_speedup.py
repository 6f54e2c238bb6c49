"""Time two Ray workers against one, and work out where sending positions becomes the limit.

Run it on at least two cores, with nothing else running.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.shared.report import print_table
from psotrain import minimize

PARTICLES = 40
SCORING_SECONDS = 0.010
WIDE = 100_000
#: Assumed, not measured: a link of 10 Gbit/s.
LINK_SECONDS_PER_BYTE = 8 / 10e9
ONE, TWO = ({"backend": "ray", "workers": count} for count in (1, 2))


def busy(point: Tensor) -> float:
    """Arithmetic for SCORING_SECONDS of processor time, since a machine's speed can drift."""
    end = time.thread_time() + SCORING_SECONDS
    while time.thread_time() < end:
        sum(index * index for index in range(500))
    return float(point.square().sum())


def timed(function: Any, dimensions: int, iterations: int, **options: Any) -> tuple[float, float]:
    """Seconds of the median iteration, and all that the call took beyond such iterations."""
    options |= {"bounds": (-1, 1), "particles": PARTICLES, "iterations": iterations, "seed": 0}
    started = time.perf_counter()
    result = minimize(function, dimensions=dimensions, progress=False, **options)
    each = float(np.median(np.diff(result.history["time"])))
    return each, time.perf_counter() - started - iterations * each


def speed_ups() -> Iterator[list[str]]:
    placements = {"local": {}, "Ray, 1 worker": ONE, "Ray, 2 workers": TWO}
    runs = {name: timed(busy, 10, 20, vectorized=False, **p) for name, p in placements.items()}
    for name, (each, rest) in runs.items():
        speed = runs["Ray, 1 worker"][0] / each
        yield [name, f"{each * 1e3:.0f}", f"{speed:.2f}", f"{max(rest, 0):.1f}"]


def sending_costs() -> tuple[float, float, float]:
    """Seconds to send a share, to send a byte, and to move a byte of the swarm."""
    (small, small_sent), (wide, wide_sent) = (
        [timed(lambda x: x[:, 0], dimensions, iterations, **p)[0] for p in ({}, ONE)]
        for dimensions, iterations in ((10, 500), (WIDE, 40))
    )
    share, size = small_sent - small, PARTICLES * WIDE * 4
    return share, (wide_sent - wide - share) / size, (wide - small) / size


def limits(share: float, byte: float) -> Iterator[list[str]]:
    for weights in (100, 10_000, 1_000_000):
        one = share + 4 * weights * (byte + LINK_SECONDS_PER_BYTE)
        yield [f"{weights:,}", *(f"{workers * one:.2g} s" for workers in (10, 100, 1000))]


def main() -> None:
    torch.set_num_threads(1)
    header = ["backend", "ms an iteration", "speed against 1 worker", "seconds to start and stop"]
    print_table(header, speed_ups())
    share, byte, move = sending_costs()
    costs = [
        ["a share, there and back", f"{share * 1e3:.2f}"],
        ["sending 1 MB of positions", f"{byte * 1e9:.2f}"],
        ["moving 1 MB of positions in the swarm", f"{move * 1e9:.2f}"],
    ]
    print_table(["cost", "ms"], costs)
    print_table(["weights", "10 workers", "100 workers", "1,000 workers"], limits(share, byte))


if __name__ == "__main__":
    main()
