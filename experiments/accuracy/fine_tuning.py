"""Fine-tune an Adam-trained classifier on a metric with no gradient, beside tuned thresholds.

Three classes hold 85, 10 and 5% of the rows. Adam's epoch, the thresholds and the swarm's kept
weights are all chosen on the same validation rows.
"""

import copy
import itertools
import statistics
from collections.abc import Callable, Iterator

import torch
from sklearn.datasets import make_classification
from torch import Tensor, nn
from torch.nn import functional as F

from experiments.shared import peers
from experiments.shared.datasets import Pair
from experiments.shared.networks import dense
from experiments.shared.report import print_table
from psotrain import PSOTrainer

SEEDS, EPOCHS, ITERATIONS, ROWS = range(10), 40, 150, 6000
#: The cost of calling a row of the first index's class the second's.
COSTS = torch.tensor([[0.0, 1.0, 1.0], [5.0, 0.0, 2.0], [20.0, 4.0, 0.0]])
Metric = Callable[[Tensor, Tensor], Tensor]


def _confusion(logits: Tensor, y: Tensor) -> Tensor:
    classes = torch.arange(len(COSTS))
    return (y[:, None] == classes).float().T @ (logits.argmax(1)[:, None] == classes).float()


def macro_f1(logits: Tensor, y: Tensor) -> Tensor:
    counts = _confusion(logits, y)
    return (2 * counts.diagonal() / (counts.sum(0) + counts.sum(1)).clamp(min=1)).mean()


def cost(logits: Tensor, y: Tensor) -> Tensor:
    return (_confusion(logits, y) * COSTS).sum() / len(y)


def splits(seed: int) -> list[Pair]:
    """Training, validation and test rows."""
    X, y = make_classification(
        3 * ROWS, n_informative=8, n_classes=3, weights=[0.85, 0.1, 0.05], random_state=seed
    )
    X = (X - X[:ROWS].mean(0)) / X[:ROWS].std(0)
    return list(zip(torch.tensor(X).float().split(ROWS), torch.tensor(y).split(ROWS), strict=True))


def pretrained(train: Pair, validation: Pair, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    model, epochs = dense((20, 16, 3)), []
    stepper = peers.adam(model, F.cross_entropy, 0.01)
    for _ in range(EPOCHS):
        for rows in torch.randperm(ROWS).split(128):
            stepper.step(train[0][rows], train[1][rows])
        epochs.append(copy.deepcopy(model))
    return min(epochs, key=lambda each: F.cross_entropy(each(validation[0]), validation[1]).item())


@torch.no_grad()
def with_thresholds(model: nn.Module, metric: Metric, maximize: bool, data: Pair) -> nn.Module:
    """The model with the best offsets of the rare classes' logits, from a grid."""
    model, steps = copy.deepcopy(model), torch.linspace(-1, 4, 26).tolist()
    logits, pick = model(data[0]), max if maximize else min
    grid = torch.tensor([(0.0, *pair) for pair in itertools.product(steps, steps)])
    model[-1].bias += pick(grid, key=lambda offsets: float(metric(logits + offsets, data[1])))
    return model


def compare(metric: Metric, maximize: bool) -> Iterator[list[str]]:
    scores: dict[str, list[float]] = {}
    for seed in SEEDS:
        train, validation, test = splits(seed)
        adam = pretrained(train, validation, seed)
        thresholds, tuned = with_thresholds(adam, metric, maximize, validation), copy.deepcopy(adam)
        trainer = PSOTrainer(tuned, metric, split="units", maximize=maximize, seed=seed)
        trainer.fit(*train, validation=validation, iterations=ITERATIONS, progress=False)
        for name, model in {"Adam": adam, "thresholds": thresholds, "psotrain": tuned}.items():
            scores.setdefault(name, []).append(float(metric(model(test[0]), test[1])))
    for name, values in scores.items():
        pairs = zip(values, scores["thresholds"], strict=True)
        wins = sum(ours > theirs if maximize else ours < theirs for ours, theirs in pairs)
        beats = "" if name == "thresholds" else f"{wins} of {len(values)}"
        yield [name, f"{statistics.mean(values):.3f}", beats]


def main() -> None:
    header = ["model", "mean on test rows", "seeds that beat the thresholds"]
    print_table(header, compare(macro_f1, True), "Macro F1 (higher is better)")
    print_table(header, compare(cost, False), "Cost a row (lower is better)")


if __name__ == "__main__":
    main()
