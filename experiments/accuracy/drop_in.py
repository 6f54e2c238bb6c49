"""The estimators beside MLPClassifier, and `PSO` in an ordinary DataLoader loop."""

import time
import warnings
from collections.abc import Iterator

import torch
from sklearn.datasets import load_digits, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold, cross_validate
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

SECONDS = 30


def estimators() -> Iterator[list[str]]:
    warnings.simplefilter("ignore", ConvergenceWarning)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for name, load in {"Iris": load_iris, "digits": load_digits}.items():
        cells = [name]
        for kind in (PSOClassifier, MLPClassifier):
            pipeline = make_pipeline(StandardScaler(), kind(random_state=0))
            found = cross_validate(pipeline, *load(return_X_y=True), cv=folds)
            cells.append(f"{found['test_score'].mean():.1%} in {found['fit_time'].mean():.2f} s")
        yield cells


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
    header = ["data", "PSOClassifier", "MLPClassifier"]
    print_table(header, estimators(), "Defaults, over 5 folds: accuracy and the time of a fit")
    header = ["seed", "first at 95%", f"after {SECONDS} s"]
    print_table(header, loop(), "`PSO` on digits, 64-32-10, batches of 128: test accuracy")


if __name__ == "__main__":
    main()
