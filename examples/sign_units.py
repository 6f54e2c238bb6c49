"""Units that give only 1 or -1, with no straight-through estimator."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from psotrain import PSOTrainer


class Sign(nn.Module):
    def forward(self, x):
        return x.sign()


def main(iterations=300):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 8 - 1
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 64), Sign(), nn.Linear(64, 64), Sign(), nn.Linear(64, 10))
    PSOTrainer(model, nn.CrossEntropyLoss(), seed=0).fit(X[::2], y[::2], iterations=iterations)
    return (model(X[1::2]).argmax(1) == y[1::2]).float().mean().item()


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1%}")
