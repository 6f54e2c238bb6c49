"""The estimators beside MLPClassifier, and `PSO` in an ordinary DataLoader loop."""

import time
import warnings
from collections.abc import Iterator

import torch
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import RepeatedStratifiedKFold, cross_validate
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from experiments.shared import datasets, peers
from experiments.shared.networks import dense
from experiments.shared.report import print_table
from psotrain import PSO
from psotrain.estimators import PSOClassifier

SECONDS = 10


def estimators(seed: int = 0) -> Iterator[list[str]]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=3, random_state=seed)
    for name, load in {"Iris": load_iris, "wine": load_wine, "digits": load_digits}.items():
        cells, times = [name], []
        for kind in (PSOClassifier, MLPClassifier):
            pipeline = make_pipeline(StandardScaler(), kind(random_state=0))
            # The first fit in a process is slow, for both.
            pipeline.fit(*load_iris(return_X_y=True))
            found = cross_validate(pipeline, *load(return_X_y=True), cv=folds)
            times.append(found["fit_time"].mean())
            cells.append(f"{found['test_score'].mean():.1%} in {times[-1]:.2f} s")
        yield [*cells, f"{times[0] / times[1]:.1f}"]


def loop() -> Iterator[list[str]]:
    for seed in range(3):
        train, (X_test, y_test) = datasets.digits(seed)
        torch.manual_seed(seed)
        model, loader = dense((64, 32, 10)), DataLoader(TensorDataset(*train), 128, shuffle=True)
        stepper = peers.with_closure(PSO(model.parameters(), seed=seed), model, F.cross_entropy)
        start, reached = time.perf_counter(), "never"
        while (spent := time.perf_counter() - start) < SECONDS:
            accuracy = (model(X_test).argmax(1) == y_test).float().mean()
            reached = f"{spent:.1f} s" if reached == "never" and accuracy >= 0.95 else reached
            for X, y in loader:
                stepper.step(X, y)
        yield [str(seed), reached, f"{accuracy:.1%}"]


def main() -> None:
    header = ["data", "PSOClassifier", "MLPClassifier", "times as long"]
    print_table(header, estimators(), "Defaults, over 3 x 5 folds: accuracy and the time of a fit")
    header = ["seed", "first at 95%", f"after {SECONDS} s"]
    print_table(header, loop(), "`PSO` on digits, 64-32-10, batches of 128: test accuracy")


if __name__ == "__main__":
    main()
