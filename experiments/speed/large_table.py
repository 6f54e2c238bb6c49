"""Time and memory of `train` and `predict` on large tables, and of refusing one past the limit.

./run experiment large_table [commands] [reading] [refusal]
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
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.shared.memory import megabytes
from psotrain._tables.options import ReadOptions
from psotrain._tables.prepare import prepare
from psotrain._tables.read import load, read_table

ROWS = 100_000
LARGEST = 999_999  # with its header, at the limit of cells
ITERATIONS = 300


class Ended(NamedTuple):
    output: str
    seconds: float
    gigabytes: float


def write_table(path: Path, rows: int) -> Path:
    """44 columns of numbers with 1% gaps, 4 of categories, a date and a class."""
    generator = np.random.default_rng(0)
    numbers = generator.normal(size=(min(rows, ROWS), 44))
    signal = numbers[:, :10].sum(axis=1) + numbers[:, 10] * numbers[:, 11]
    numbers[generator.random(numbers.shape) < 0.01] = np.nan
    table = pd.DataFrame(numbers.round(6)).add_prefix("x")
    for index in range(4):
        table[f"group{index}"] = generator.choice(list("abcdefgh"), len(table))
    table["day"] = np.datetime64("2020-01-01") + generator.integers(1500, size=len(table))
    table["class"] = np.where(signal > 0, "high", "low")
    # Past ROWS the lines come again, in another order: pandas takes a minute to write a million.
    header, *lines = table.to_csv(index=False, lineterminator="\n").splitlines(keepends=True)
    with path.open("w") as file:
        file.writelines([header, *(lines[i % ROWS] for i in generator.permutation(rows))])
    return path


def cost_of_reading(path: Path) -> tuple[float, float]:
    """Processor seconds and added megabytes, from the file to the network's inputs."""
    before, started = megabytes("VmRSS"), time.process_time()
    prepare(read_table(load(str(path)), ReadOptions()), ReadOptions())
    return time.process_time() - started, megabytes() - before


def apart(function, *arguments):
    """Call in a new process: a child's peak memory includes its parent's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        return worker.submit(function, *arguments).result()


def command(*arguments: object, status: int = 0) -> Ended:
    """Run psotrain. The output is its standard error, if it is to fail."""
    line = [sys.executable, "-m", "psotrain", *map(str, arguments)]
    errors, started = subprocess.STDOUT if status else subprocess.DEVNULL, time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=errors, text=True) as process:
        output = process.stdout.read()
        _, ended, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(ended) != status:
        raise SystemExit(f"psotrain {arguments[0]} did not end with status {status}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Ended(output, time.perf_counter() - started, peak)


def commands(folder: Path) -> None:
    table, out = apart(write_table, folder / "table.csv", ROWS), folder / "run"
    print(f"{ROWS:,} rows, 50 columns, {table.stat().st_size / 1e6:.0f} MB of CSV")
    trained = command("train", table, "--iterations", ITERATIONS, "--out", out, "--json")
    accuracy = json.loads(trained.output)["test_accuracy"]
    print(f"train    peak {trained.gigabytes:.2f} GB; {accuracy:.1%} in {ITERATIONS} iterations")
    print(f"predict  peak {command('predict', out, table).gigabytes:.2f} GB")


def reading(folder: Path) -> None:
    for rows, repeats in ((ROWS // 10, 3), (ROWS, 2), (LARGEST, 1)):
        table = apart(write_table, folder / "table.csv", rows)
        seconds, memory = min(apart(cost_of_reading, table) for _ in range(repeats))
        print(f"read {rows:>7,} rows: {seconds:.2f} s, {memory:,.0f} MB (best of {repeats})")


def refusal(folder: Path) -> None:
    table = apart(write_table, folder / "table.csv", LARGEST + 1)
    refused = command("train", table, status=2)
    print(f"{table.stat().st_size / 1e6:.0f} MB of CSV. {refused.output.strip()}")
    print(f"refused in {refused.seconds:.1f} s and {refused.gigabytes:.2f} GB")


def main() -> None:
    parts = {part.__name__: part for part in (commands, reading, refusal)}
    with TemporaryDirectory() as folder:
        for name in sys.argv[1:] or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
