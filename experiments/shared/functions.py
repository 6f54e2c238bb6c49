"""What the experiments on test functions share."""

import contextlib
import logging
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from psotrain import Result, minimize
from psotrain.functions import Benchmark

#: The constriction coefficients, as pyswarms takes them.
CONSTRICTION = {"w": 0.729, "c1": 1.49445, "c2": 1.49445}


class Finished(Exception):
    """Ends the run of a library that cannot stop at a target by itself."""


@contextlib.contextmanager
def contained() -> Iterator[None]:
    """Keep pyswarms from taking over logging and from writing report.log here."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch("logging.config.dictConfig"),
    ):
        logging.getLogger("pyswarms").setLevel(logging.ERROR)
        yield


def off_centre(function: Benchmark) -> Benchmark:
    """`function` with each coordinate of its optimum moved by up to 80% of the way to a wall."""
    shares = np.random.default_rng(0).uniform(-0.8, 0.8, function.dimensions)
    return function.shifted((shares * function.bounds[0][1]).tolist())


def solve(function: Benchmark, runs: int, **options: Any) -> list[Result]:
    fixed = {"bounds": function.bounds, "integers": function.integers, "seed": 0, "progress": False}
    return minimize(function, runs=runs, **fixed | options)
