"""The paper's claim that a swarm trains on Iris as well as backpropagation, in 284 epochs.

./run experiment paper_iris

The paper states neither its network nor its criterion. Assumed here: 4-4-3 logistic units, all
150 flowers with standardised inputs, squared error, done when 147 are classified rightly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale
from torch import Tensor

from experiments.shared import paper, statistics
from experiments.shared.report import print_table
from psotrain import Swarm
from psotrain._settings.swarm import TopologyName

RUNS = 10
SIZES = (4, 4, 3)
WEIGHTS = paper.count_weights(SIZES)
ENOUGH = 147
PARTICLES = 20
#: Backpropagation gets the best of these learning rates, chosen on another seed.
RATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

_IRIS = load_iris()
INPUTS, CLASSES = torch.tensor(scale(_IRIS.data), dtype=torch.float32), torch.tensor(_IRIS.target)


def error(weights: Tensor) -> Tensor:
    return paper.squared_error(paper.outputs(weights, SIZES, INPUTS), torch.eye(3)[CLASSES])


def epochs_until_enough(epoch: Callable[[], Tensor]) -> np.ndarray:
    """Call `epoch`, which trains all runs and returns their weights, until each is done."""
    counts = np.full(RUNS, np.inf)
    for number in range(1, paper.MOST_ITERATIONS + 1):
        right = (paper.outputs(epoch(), SIZES, INPUTS).argmax(1) == CLASSES[:, None]).sum(0)
        counts = np.minimum(counts, np.where(right >= ENOUGH, number, np.inf))
        if np.isfinite(counts).all():
            break
    return counts


def with_swarm(topology: TopologyName) -> np.ndarray:
    swarm = Swarm(
        WEIGHTS, runs=RUNS, init_range=paper.START, preset="original", topology=topology, seed=0
    )

    def epoch() -> Tensor:
        swarm.tell(error(swarm.ask().flatten(0, 1)).view(RUNS, -1))
        return swarm.best_position

    return epochs_until_enough(epoch)


def with_gradients(
    optimizer_type: Callable[..., torch.optim.Optimizer], rate: float, seed: int
) -> np.ndarray:
    # Gradients need a small start, where the units are not yet saturated.
    start = torch.rand(RUNS, WEIGHTS, generator=torch.Generator().manual_seed(seed)) - 0.5
    weights = start.requires_grad_()
    optimizer = optimizer_type([weights], lr=rate)

    def epoch() -> Tensor:
        optimizer.zero_grad()
        error(weights).sum().backward()
        optimizer.step()
        return weights.detach()

    return epochs_until_enough(epoch)


def gradient_row(name: str, optimizer_type: Callable[..., torch.optim.Optimizer]) -> list[str]:
    rate = min(RATES, key=lambda rate: with_gradients(optimizer_type, rate, seed=1).mean())
    return row(f"{name}, rate {rate:g}", with_gradients(optimizer_type, rate, seed=0), 1)


def row(name: str, epochs: np.ndarray, passes: int) -> list[str]:
    done = epochs[np.isfinite(epochs)]
    return [
        name,
        f"{len(done)} of {RUNS}",
        statistics.mean_and_spread(done, 0),
        f"{passes * done.mean():,.0f}",
    ]


def main() -> None:
    print_table(
        ["trainer", "runs done", "mean epochs", "mean forward passes"],
        [
            ["paper's swarm", "", "284", ""],
            row("our swarm, global", with_swarm("global"), PARTICLES),
            row("our swarm, ring", with_swarm("ring"), PARTICLES),
            gradient_row("SGD with momentum", partial(torch.optim.SGD, momentum=0.9)),
            gradient_row("Adam", torch.optim.Adam),
        ],
        f"Until {ENOUGH} of 150 flowers are right, within {paper.MOST_ITERATIONS:,} epochs",
    )


if __name__ == "__main__":
    main()
