"""Data for the accuracy experiments, split and scaled by its training rows alone."""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits, make_friedman1
from sklearn.model_selection import train_test_split
from torch import Tensor

#: Where Debian's package dataset-fashion-mnist puts its files.
FASHION_FOLDER = Path("/usr/share/datasets/fashion-mnist")

Pair = tuple[Tensor, Tensor]


class Split(NamedTuple):
    train: Pair
    test: Pair

    def for_tuning(self) -> "Split":
        """The last sixth of the training rows stands in for the test rows."""
        X, y = self.train
        cut = len(X) * 5 // 6
        return Split((X[:cut], y[:cut]), (X[cut:], y[cut:]))


def scaled(X: np.ndarray, X_test: np.ndarray, y: np.ndarray, y_test: np.ndarray) -> Split:
    """Centre each feature, and divide all by one spread."""
    train, test = torch.tensor(X, dtype=torch.float32), torch.tensor(X_test, dtype=torch.float32)
    centre = train.mean(0)
    spread = train.sub_(centre).std()
    return Split(
        (train.div_(spread), torch.tensor(y)),
        (test.sub_(centre).div_(spread), torch.tensor(y_test)),
    )


def digits(seed: int) -> Split:
    X, y = load_digits(return_X_y=True)
    return scaled(*train_test_split(X, y, test_size=0.3, random_state=seed, stratify=y))


def friedman(seed: int) -> Split:
    X, y = make_friedman1(2000, noise=1.0, random_state=seed)
    X, X_test, y, y_test = train_test_split(X, y[:, None], test_size=0.3, random_state=seed)
    return scaled(X, X_test, *(np.float32((part - y.mean()) / y.std()) for part in (y, y_test)))


def fashion(folder: Path = FASHION_FOLDER) -> Split:
    """Fashion-MNIST (Xiao, Rasul and Vollgraf 2017), from its four idx files."""

    def read(name: str, header: int) -> np.ndarray:
        if not (path := folder / f"{name}-ubyte.gz").exists():
            raise SystemExit(
                f"{path} is missing. Install Debian's dataset-fashion-mnist, or name the folder "
                "of the four .gz files with --fashion."
            )
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header)

    images = [read(f"{part}-images-idx3", 16).reshape(-1, 784) for part in ("train", "t10k")]
    labels = [read(f"{part}-labels-idx1", 8).astype(np.int64) for part in ("train", "t10k")]
    return scaled(*images, *labels)
