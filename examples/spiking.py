"""Leaky integrate-and-fire units, trained on their real spikes: no surrogate gradient."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from psotrain import PSOTrainer


class Spiking(nn.Module):
    def __init__(self, inputs, units=64, classes=10):
        super().__init__()
        self.drive, self.read = nn.Linear(inputs, units), nn.Linear(units, classes)

    def fire(self, potential):
        return (potential > 1).float()

    def forward(self, x):
        current, potential, count = self.drive(x), 0, 0
        for _ in range(8):
            potential = 0.9 * potential + current
            spikes = self.fire(potential)
            potential, count = potential - spikes, count + spikes
        return self.read(count / 4)


def main(iterations=300):
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 8 - 1
    torch.manual_seed(0)
    model = Spiking(64)
    PSOTrainer(model, nn.CrossEntropyLoss(), seed=0).fit(X[::2], y[::2], iterations=iterations)
    return (model(X[1::2]).argmax(1) == y[1::2]).float().mean().item()


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1%}")
