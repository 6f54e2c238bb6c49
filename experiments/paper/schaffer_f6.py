"""Schaffer's f6: swarms beside DEAP's genetic algorithm, in evaluations.

./run experiment schaffer_f6

The genetic algorithm is real-coded: DEAP's `eaSimple` with tournaments and polynomial mutation.
It gets the best of twelve settings, chosen on other seeds; restarts made it worse. The
swarms are not tuned.
"""

import contextlib
import copy
import itertools
import random
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from deap import algorithms, base, tools

from experiments.shared import statistics
from experiments.shared.functions import Finished, off_centre, solve
from experiments.shared.report import print_table
from psotrain.functions import FUNCTIONS, Benchmark

RUNS = 50
BUDGET = 100_000
TUNING_SEEDS = range(100, 106)
F6 = FUNCTIONS["schaffer_f6"]
LOW, HIGH = F6.bounds[0]
CROSSOVERS = {
    "blend": partial(tools.cxBlend, alpha=0.5),
    "simulated binary": partial(tools.cxSimulatedBinary, eta=2),
}
SWARMS: dict[str, dict[str, Any]] = {
    "default swarm": {},
    "original, global": {"preset": "original"},
    "original, ring": {"preset": "original", "topology": "ring"},
    "constriction, global": {"preset": "constriction"},
    "constriction, ring": {"preset": "constriction", "topology": "ring"},
}


class Breeding(NamedTuple):
    crossover: str
    population: int
    tournament: int


class Fitness(base.Fitness):
    weights = (-1.0,)


class Individual(list[float]):
    def __init__(self, genes: list[float], fitness: Fitness | None = None) -> None:
        super().__init__(genes)
        self.fitness = copy.copy(fitness) if fitness else Fitness()


def mate(crossover: str, *parents: Individual) -> tuple[Individual, ...]:
    for child in CROSSOVERS[crossover](*parents):
        child[:] = (min(max(gene, LOW), HIGH) for gene in child)
    return parents


def evolve(breeding: Breeding, function: Benchmark, seed: int) -> float:
    """The evaluations until the end of the generation that solves `function`."""
    spent = 0

    def score(evaluate: Benchmark, individuals: list[Individual]) -> list[list[float]]:
        nonlocal spent
        values = evaluate(torch.tensor(individuals, dtype=torch.float64))
        spent += len(values)
        if spent > BUDGET or values.min() <= function.target_loss:
            raise Finished
        return values[:, None].tolist()

    toolbox = base.Toolbox()
    toolbox.register("map", score)
    toolbox.evaluate = function
    toolbox.register("clone", lambda parent: Individual(parent, parent.fitness))
    toolbox.register("select", tools.selTournament, tournsize=breeding.tournament)
    toolbox.register("mate", mate, breeding.crossover)
    toolbox.register("mutate", tools.mutPolynomialBounded, eta=20, low=LOW, up=HIGH, indpb=0.5)
    random.seed(seed)
    points = ([random.uniform(LOW, HIGH) for _ in "xy"] for _ in range(breeding.population))
    with contextlib.suppress(Finished):
        algorithms.eaSimple([*map(Individual, points)], toolbox, 0.9, 0.1, BUDGET, verbose=False)
    return spent if spent <= BUDGET else np.inf


def tuning_cost(breeding: Breeding) -> float:
    return sum(min(evolve(breeding, off_centre(F6), seed), BUDGET) for seed in TUNING_SEEDS)


def by_breeding(breeding: Breeding, function: Benchmark) -> np.ndarray:
    return np.array([evolve(breeding, function, seed) for seed in range(RUNS)], dtype=float)


def by_swarm(settings: dict[str, Any], function: Benchmark) -> np.ndarray:
    limits = {"target_loss": function.target_loss, "iterations": BUDGET // 20}
    results = solve(function, RUNS, dtype=torch.float64, **settings, **limits)
    counts = statistics.until_target(results, "evaluations")
    return np.where(counts <= BUDGET, counts, np.inf)


def rows() -> Iterator[list[str]]:
    searches = {name: partial(by_swarm, settings) for name, settings in SWARMS.items()}
    choices = itertools.product(CROSSOVERS, (100, 300, 1000), (2, 4))
    best = min(itertools.starmap(Breeding, choices), key=tuning_cost)
    name = "DEAP: {} crossover, population {}, tournaments of {}".format(*best)
    for label, search in (searches | {name: partial(by_breeding, best)}).items():
        yield [label, *(statistics.median_in_full(search(f)) for f in (F6, off_centre(F6)))]


def main() -> None:
    print_table(
        ["search", "centred", "shifted"],
        rows(),
        f"Median evaluations to {F6.target_loss:g} (failures of {RUNS} in {BUDGET:,}) "
        "[95% interval]",
    )


if __name__ == "__main__":
    main()
