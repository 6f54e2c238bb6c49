"""Train on the share of wrong answers itself, from a random start."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from psotrain import PSOTrainer


def error_rate(scores, labels):
    return (scores.argmax(1) != labels).float().mean()


def main(iterations=300):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 8 - 1
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    PSOTrainer(model, error_rate, seed=0).fit(X[::2], y[::2], iterations=iterations)
    return (model(X[1::2]).argmax(1) == y[1::2]).float().mean().item()


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1%}")
