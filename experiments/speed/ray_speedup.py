"""Time two Ray workers against one.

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
ONE, TWO = ({"backend": "ray", "workers": count} for count in (1, 2))


def busy(point: Tensor) -> float:
    """Arithmetic for SCORING_SECONDS of processor time, since a machine's speed can drift."""
    end = time.thread_time() + SCORING_SECONDS
    while time.thread_time() < end:
        sum(index * index for index in range(500))
    return float(point.square().sum())


def timed(function: Any, iterations: int, **options: Any) -> tuple[float, float]:
    """Seconds of the median iteration, and all that the call took beyond such iterations."""
    options |= {"bounds": (-1, 1), "particles": PARTICLES, "iterations": iterations, "seed": 0}
    started = time.perf_counter()
    result = minimize(function, dimensions=10, progress=False, **options)
    each = float(np.median(np.diff(result.history["time"])))
    return each, time.perf_counter() - started - iterations * each


def speed_ups() -> Iterator[list[str]]:
    placements = {"local": {}, "Ray, 1 worker": ONE, "Ray, 2 workers": TWO}
    runs = {name: timed(busy, 20, vectorized=False, **p) for name, p in placements.items()}
    for name, (each, rest) in runs.items():
        speed = runs["Ray, 1 worker"][0] / each
        yield [name, f"{each * 1e3:.0f}", f"{speed:.2f}", f"{max(rest, 0):.1f}"]


def main() -> None:
    torch.set_num_threads(1)
    header = ["backend", "ms an iteration", "speed against 1 worker", "seconds to start and stop"]
    print_table(header, speed_ups())


if __name__ == "__main__":
    main()
