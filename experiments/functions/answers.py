"""`minimize` with default settings and no limits, on every test function.

./run experiment answers

The runs are not told the target: they stop by themselves, after 10,000 iterations at most.
"""

from collections.abc import Iterator

import numpy as np

from experiments.shared import statistics
from experiments.shared.functions import off_centre, solve
from experiments.shared.report import print_table
from psotrain import Result
from psotrain.functions import FUNCTIONS, Benchmark

SHIFTED = ("sphere", "rosenbrock", "griewank", "schaffer_f6")


def first_reached(result: Result, target_loss: float) -> float:
    reached = np.flatnonzero(np.array(result.history["loss"]) <= target_loss)
    return reached[0] + 1 if len(reached) else np.inf


def row(name: str, function: Benchmark) -> list[str]:
    runs = 100 if function.dimensions == 2 else 20
    results = solve(function, runs)
    counts = np.array([first_reached(result, function.target_loss) for result in results])
    return [
        name,
        f"{function.minimum:.5g}",
        f"{function.target_loss:.6g}",
        f"{runs - statistics.failures(counts)} of {runs}",
        f"{statistics.figure(np.median(counts))} / {statistics.figure(counts.max())}",
        f"{np.median([result.loss for result in results]):.5g}",
    ]


def rows() -> Iterator[list[str]]:
    for name, function in FUNCTIONS.items():
        yield row(name, function)
        if name in SHIFTED:
            yield row(f"{name}, shifted", off_centre(function))


def main() -> None:
    header = ["function", "minimum", "target", "solved", "iterations to it, median / most"]
    print_table([*header, "median final value"], rows())


if __name__ == "__main__":
    main()
