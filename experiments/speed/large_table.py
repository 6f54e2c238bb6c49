"""Peak memory of `train` and `predict` on 100,000 rows of 50 columns, and how reading scales.

./run experiment large_table
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from psotrain._tables.options import ReadOptions
from psotrain._tables.prepare import prepare
from psotrain._tables.read import read_table

ROWS = 100_000
REPEATS = 3
ITERATIONS = 300


def write_table(path: Path, rows: int) -> None:
    """44 columns of numbers with 1% gaps, 4 of categories, a date and a class."""
    generator = np.random.default_rng(0)
    numbers = generator.normal(size=(rows, 44))
    signal = numbers[:, :10].sum(axis=1) + numbers[:, 10] * numbers[:, 11]
    numbers[generator.random(numbers.shape) < 0.01] = np.nan
    table = pd.DataFrame(numbers.round(6)).add_prefix("x")
    for index in range(4):
        table[f"group{index}"] = generator.choice(list("abcdefgh"), rows)
    table["day"] = np.datetime64("2020-01-01") + generator.integers(1500, size=rows)
    table["class"] = np.where(signal > 0, "high", "low")
    table.to_csv(path, index=False)


def seconds_to_read(path: Path) -> float:
    """From the file to the network's inputs."""
    started = time.process_time()
    prepare(read_table(str(path), ReadOptions()), ReadOptions())
    return time.process_time() - started


def command(*arguments: object) -> tuple[str, float]:
    """The output of a psotrain command, and its peak resident memory in GB."""
    line = [sys.executable, "-m", "psotrain", *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"psotrain {arguments[0]} failed")
    return output, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> None:
    # The tables are made and timed in a worker: a child's peak memory includes its parent's.
    with TemporaryDirectory() as name, ProcessPoolExecutor(1, get_context("spawn")) as worker:
        seconds = {}
        for rows in (ROWS // 10, ROWS):
            table = Path(name, f"{rows}.csv")
            worker.submit(write_table, table, rows).result()
            seconds[rows] = min(worker.map(seconds_to_read, [table] * REPEATS))
        out = Path(name, "run")
        report, training = command(
            "train", table, "--iterations", ITERATIONS, "--out", out, "--json"
        )
        predictions, predicting = command("predict", out, table)
        print(f"\n{ROWS:,} rows, 50 columns, {table.stat().st_size / 1e6:.0f} MB of CSV")
    accuracy = json.loads(report)["test_accuracy"]
    print(
        f"train    peak {training:.2f} GB; test accuracy {accuracy:.1%} in {ITERATIONS} iterations"
    )
    print(f"predict  peak {predicting:.2f} GB; {len(predictions.splitlines()) - 1:,} predictions")
    for rows, taken in seconds.items():
        print(f"read     {rows:>7,} rows in {taken:.2f} s of CPU (best of {REPEATS})")
    print(f"ten times the rows take {seconds[ROWS] / seconds[ROWS // 10]:.1f} times as long")


if __name__ == "__main__":
    main()
