"""Two engineering designs under constraints, beside SciPy's differential evolution.

./run experiment designs

Each solver may try 30,000 points, the infeasible ones included. Neither polishes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

from experiments.shared.report import print_table
from psotrain import minimize

POINTS, SEEDS = 30_000, range(10)


class Design(NamedTuple):
    cost: Callable[[np.ndarray], float]
    #: Each of these must be 0 or less.
    excesses: Callable[[np.ndarray], list[float]]
    bounds: list[tuple[float, float]]
    integers: list[bool]
    best_known: float


def beam_cost(x: np.ndarray) -> float:
    weld, length, height, width = x.tolist()
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def beam_excesses(x: np.ndarray) -> list[float]:
    weld, length, height, width = x.tolist()
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    radius = math.hypot(length, weld + height) / 2
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = load / (math.sqrt(2) * weld * length)
    twisting = load * (span + length / 2) * radius / inertia
    shear = math.sqrt(direct**2 + direct * twisting * length / radius + twisting**2)
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * math.sqrt(young / (4 * shear_modulus))
    return [
        shear - 13_600,
        6 * load * span / (width * height**2) - 30_000,
        weld - width,
        0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
        0.125 - weld,
        4 * load * span**3 / (young * height**3 * width) - 0.25,
        load - buckling,
    ]


def vessel(x: np.ndarray) -> list[float]:
    """Its plates come in sixteenths of an inch."""
    return (x / [16, 16, 1, 1]).tolist()


def vessel_cost(x: np.ndarray) -> float:
    shell, head, radius, length = vessel(x)
    steel = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return steel + shell**2 * (3.1661 * length + 19.84 * radius)


def vessel_excesses(x: np.ndarray) -> list[float]:
    shell, head, radius, length = vessel(x)
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]


DESIGNS = {
    "welded beam": Design(
        beam_cost, beam_excesses, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], [False] * 4, 1.724852
    ),
    "pressure vessel": Design(
        vessel_cost,
        vessel_excesses,
        [(1, 99), (1, 99), (10, 200), (10, 200)],
        [True, True, False, False],
        6059.714,
    ),
}


def ours(design: Design, rule: NonlinearConstraint, seed: int) -> np.ndarray:
    domain = {"bounds": design.bounds, "integers": design.integers, "constraints": rule}
    call = {"vectorized": False, "arrays": True, "progress": False, "seed": seed}
    return minimize(design.cost, **domain, **call, iterations=POINTS // 40).position.numpy()


def evolution(design: Design, rule: NonlinearConstraint, seed: int) -> np.ndarray:
    domain = {"bounds": design.bounds, "integrality": design.integers, "constraints": rule}
    limits = {"maxiter": POINTS // 60 - 1, "tol": 1e-9, "polish": False}
    return differential_evolution(design.cost, **domain, **limits, rng=seed).x


def row(name: str, solver: str) -> list[str]:
    design, solve = DESIGNS[name], {"psotrain": ours, "differential evolution": evolution}[solver]
    answers = [solve(design, NonlinearConstraint(design.excesses, -np.inf, 0), s) for s in SEEDS]
    costs = np.array([design.cost(x) if max(design.excesses(x)) <= 0 else np.inf for x in answers])
    near = (costs <= 1.005 * design.best_known).sum()
    figures = (f"{cost:.7g}" for cost in (design.best_known, np.median(costs), costs.max()))
    return [name, solver, *figures, f"{near} of {len(costs)}"]


def main() -> None:
    print_table(
        ["design", "solver", "best known", "median", "worst", "feasible and within 0.5%"],
        (row(name, s) for name in DESIGNS for s in ("psotrain", "differential evolution")),
    )


if __name__ == "__main__":
    main()
