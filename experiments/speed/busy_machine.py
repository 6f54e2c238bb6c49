"""How much `psotrain train` slows down beside a process that keeps one core busy.

./run experiment busy_machine [TABLE]
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from experiments.shared.report import print_table

SECONDS = 3
WAITS = {"the command's own": {}, "GNU OpenMP's default": {"GOMP_SPINCOUNT": "300000"}}


@contextmanager
def one_core_taken() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def iterations_a_second(table: str, variables: dict[str, str], busy: bool) -> float:
    line = [sys.executable, "-m", "psotrain", "train", table, "--no-baseline", "--json"]
    line += ["--max-time", str(SECONDS), "--iterations", "1000000"]
    with one_core_taken() if busy else nullcontext():
        output = subprocess.check_output(
            line, env=os.environ | variables, stderr=subprocess.DEVNULL
        )
    report = json.loads(output)
    return report["iterations"] / report["seconds"]


def main() -> None:
    table = sys.argv[1] if len(sys.argv) > 1 else "digits"

    def row(name: str) -> list[str]:
        idle, busy = (iterations_a_second(table, WAITS[name], busy) for busy in (False, True))
        return [name, f"{idle:.0f}", f"{busy:.0f}", f"{idle / busy:.1f}"]

    title = f"Iterations a second of `train {table}` in {SECONDS} s, on {os.cpu_count()} cores"
    print_table(["threads' wait", "idle", "one core taken", "times slower"], map(row, WAITS), title)


if __name__ == "__main__":
    main()
