"""What the experiments on test functions share."""

from typing import Any

import numpy as np

from psotrain import Result, minimize
from psotrain.functions import Benchmark


class Finished(Exception):
    """Ends the run of a library that cannot stop at a target by itself."""


def off_centre(function: Benchmark) -> Benchmark:
    """`function` with each coordinate of its optimum moved by up to 80% of the way to a wall."""
    shares = np.random.default_rng(0).uniform(-0.8, 0.8, function.dimensions)
    return function.shifted((shares * function.bounds[0][1]).tolist())


def solve(function: Benchmark, runs: int, **options: Any) -> list[Result]:
    fixed = {"bounds": function.bounds, "integers": function.integers, "seed": 0, "progress": False}
    return minimize(function, runs=runs, **fixed | options)
