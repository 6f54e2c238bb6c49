"""Tune a scikit-learn model's hyperparameters in 200 evaluations.

./run python examples/tune_hyperparameters.py
"""

from typing import Any

import numpy as np
from scipy.stats import loguniform, randint
from sklearn.datasets import load_diabetes
from sklearn.model_selection import KFold, cross_val_score
from sklearn.svm import SVR

from psotrain import minimize

X, y = load_diabetes(return_X_y=True)
X, y = X / X.std(0), (y - y.mean()) / y.std()
SPACE = {
    "kernel": ["rbf", "poly", "sigmoid"],
    "C": loguniform(1e-3, 30),
    "gamma": loguniform(1e-4, 0.1),
    "epsilon": loguniform(1e-2, 2),
    "coef0": loguniform(1e-2, 2),
    "degree": randint(1, 4),
}


def error(params: dict[str, Any]) -> float:
    """The root mean square error over two folds, in standard deviations of the target."""
    folds = KFold(2, shuffle=True, random_state=0)
    scores = cross_val_score(SVR(**params), X, y, cv=folds, scoring="neg_mean_squared_error")
    return float(np.sqrt(-scores.mean()))


if __name__ == "__main__":
    result = minimize(error, space=SPACE, max_evaluations=200, seed=0)
    print(f"Error {result.loss:.4f}, against {error({}):.4f} untuned, with {result.params}")
