"""Iris with a 4-8-3 tanh network: the default swarm beside backpropagation.

./run experiment iris

Each seed draws the starting weights and a stratified split of 105 flowers to train and 45 to test.
"""

import numpy as np
import torch
from sklearn.datasets import load_iris
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from torch import nn

from experiments.shared import statistics
from experiments.shared.backpropagation import Task, compare
from experiments.shared.networks import dense


def task(seed: int) -> Task:
    X, y = load_iris(return_X_y=True)
    parts = train_test_split(np.arange(len(y)), test_size=0.3, stratify=y, random_state=seed)
    X = StandardScaler().fit(X[parts[0]]).transform(X)
    train, test = ((torch.tensor(X[rows]).float(), torch.tensor(y[rows])) for rows in parts)
    torch.manual_seed(seed)
    return Task(dense((4, 8, 3), nn.Tanh), nn.CrossEntropyLoss(), train, test)


def main() -> None:
    trials = compare("iris", task, enough=90, seeds=30)
    swarm, _, adam = (np.array([run.test_accuracy for run in runs]) for runs in trials.values())
    print(f"Test accuracy of the swarm less Adam's: {statistics.mean_and_spread(swarm - adam)}")


if __name__ == "__main__":
    main()
