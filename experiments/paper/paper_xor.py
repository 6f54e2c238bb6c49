"""The two XOR tables of Eberhart and Kennedy (1995), and the same for the global swarm.

./run experiment paper_xor

The paper gives no trial count, activation or starting velocity. Assumed here: logistic units,
the mean squared error over the four patterns, velocities uniform within VMAX, and that scoring
the starting positions is the first iteration.
"""

import itertools
import time
from typing import Any

import numpy as np

from experiments.shared import paper, statistics
from experiments.shared.report import print_table
from psotrain import minimize

TRIALS = 200
CELLS = list(itertools.product((2.0, 4.0, 6.0), (2.0, 1.0, 0.5)))
SWARMS: dict[str, dict[str, Any]] = {
    "ring, 2 neighbours": {"topology": "ring", "neighbors": 2},
    "ring, 6 neighbours": {"topology": "ring", "neighbors": 6},
    "global": {"topology": "global"},
}
#: The paper's medians in the order of CELLS, with failures in brackets.
PUBLISHED = {
    "ring, 2 neighbours": "38.5, 47, 37.5, 28.5, 33, 53.5, 29.5, 40.5, 39.5",
    "ring, 6 neighbours": "31.5 (2), 38.5 (1), 27 (1), 36 (1), 26, 25, 26.5, 29, 20",
}


def run_cell(swarm: dict[str, Any], limit: float, acceleration: float, seed: int) -> np.ndarray:
    results = minimize(
        paper.xor_error,
        dimensions=paper.count_weights(paper.XOR_SIZES),
        init_range=paper.START,
        preset="original",
        max_velocity=limit,
        cognitive=acceleration,
        social=acceleration,
        target_loss=paper.XOR_CRITERION,
        iterations=paper.MOST_ITERATIONS,
        runs=TRIALS,
        seed=seed,
        progress=False,
        **swarm,
    )
    return statistics.until_target(results)


def cell_row(cell: int, counts: dict[str, list[np.ndarray]]) -> list[str]:
    row = [f"{value:g}" for value in CELLS[cell]]
    for name, cells in counts.items():
        row += [PUBLISHED[name].split(", ")[cell]] if name in PUBLISHED else []
        row.append(statistics.median_in_full(cells[cell]))
    return row


def summary_row(name: str, cells: list[np.ndarray]) -> list[str]:
    trials, published = np.concatenate(cells), "-"
    if name in PUBLISHED:
        published = f"{np.mean([float(c.split()[0]) for c in PUBLISHED[name].split(', ')]):.1f}"
    return [
        name,
        published,
        f"{np.median(cells, axis=1).mean():.1f}",
        f"{statistics.failures(trials)} of {len(trials):,}",
        statistics.failure_rate(trials),
    ]


def main() -> None:
    started, seeds = time.process_time(), itertools.count()
    counts = {
        name: [run_cell(swarm, *cell, next(seeds)) for cell in CELLS]
        for name, swarm in SWARMS.items()
    }
    print_table(
        ["VMAX", "acceleration", "paper, 2", "ours, 2", "paper, 6", "ours, 6", "ours, global"],
        (cell_row(cell, counts) for cell in range(len(CELLS))),
        f"Median iterations (failures) [95% interval] of {TRIALS} trials, by neighbours",
    )
    print_table(
        ["swarm", "paper's mean median", "our mean median", "failures", "rate (95% interval)"],
        itertools.starmap(summary_row, counts.items()),
    )
    print(f"All trials took {time.process_time() - started:.0f} s of CPU")


if __name__ == "__main__":
    main()
