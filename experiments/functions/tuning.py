"""The hyperparameters of examples/tune_hyperparameters.py, beside random search and Optuna's TPE.

./run experiment tuning

All three search the same distributions with their defaults, for 200 evaluations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.model_selection import ParameterSampler

from examples.tune_hyperparameters import SPACE, error
from experiments.shared import statistics
from experiments.shared.report import print_table
from psotrain import minimize

BUDGET, SEEDS = 200, range(10)
Objective = Callable[[dict[str, Any]], float]


def ours(objective: Objective, seed: int) -> None:
    minimize(objective, space=SPACE, max_evaluations=BUDGET, seed=seed, progress=False)


def random_search(objective: Objective, seed: int) -> None:
    for params in ParameterSampler(SPACE, BUDGET, random_state=seed):
        objective(params)


def suggest(trial: Any, name: str, given: Any) -> Any:
    if isinstance(given, list):
        return trial.suggest_categorical(name, given)
    if given.dist.name == "randint":
        return trial.suggest_int(name, *map(int, given.support()))
    return trial.suggest_float(name, *given.support(), log=given.dist.name == "loguniform")


def tpe(objective: Objective, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda t: objective({n: suggest(t, n, g) for n, g in SPACE.items()}), BUDGET)


SEARCHES = {"psotrain": ours, "random search": random_search, "Optuna's TPE": tpe}


def bests(name: str, seed: int) -> list[float]:
    """The lowest error after a quarter of the budget, and after all of it."""
    errors: list[float] = []

    def recorded(params: dict[str, Any]) -> float:
        errors.append(error(params))
        return errors[-1]

    SEARCHES[name](recorded, seed)
    return [min(errors[: BUDGET // 4]), min(errors)]


def row(name: str) -> list[str]:
    early, final = np.array([bests(name, seed) for seed in SEEDS]).T
    return [name, *(statistics.mean_and_spread(each, 4) for each in (early, final))]


def main() -> None:
    title = f"Cross-validated error over {len(SEEDS)} seeds; {error({}):.4f} untuned"
    print_table(["search", f"after {BUDGET // 4}", f"after {BUDGET}"], map(row, SEARCHES), title)


if __name__ == "__main__":
    main()
