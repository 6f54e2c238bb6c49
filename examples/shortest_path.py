"""A decision as the loss: predict the costs of edges, and pay the true cost of the chosen route.

The task is that of Elmachtoub and Grigas, "Smart Predict, then Optimize": cross a 5 x 5 grid,
going right or down.
"""

from itertools import combinations

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from torch import nn

from psotrain import PSOTrainer

EDGES = [(n, n + 1) for n in range(25) if n % 5 < 4] + [(n, n + 5) for n in range(20)]


def route(downs):
    nodes = np.cumsum([0, *(5 if move in downs else 1 for move in range(8))])
    return [float(start in nodes and end in nodes) for start, end in EDGES]


ROUTES = torch.tensor([route(downs) for downs in combinations(range(8), 4)])


def cost_by_torch(predicted, true):
    """For each row, the true cost of the route that looks cheapest."""
    return (ROUTES[(predicted @ ROUTES.T).argmin(1)] * true).sum(1)


def cost_by_scipy(predicted, true):
    """The same by Dijkstra's algorithm, on one graph that holds a grid for each row."""
    predicted, true, (starts, ends) = predicted.detach().numpy(), true.numpy(), np.array(EDGES).T
    firsts = 25 * np.arange(len(true))
    # All routes have eight edges, so adding to every edge changes no choice.
    lengths = (predicted - predicted.min(1, keepdims=True) + 1).ravel()
    links = [(firsts[:, None] + nodes).ravel() for nodes in (starts, ends)]
    graph = csr_array((lengths, links), shape=(25 * len(true),) * 2)
    before = dijkstra(graph, indices=firsts, min_only=True, return_predecessors=True)[1]
    number = np.zeros((25, 25), dtype=int)
    number[starts, ends] = range(len(EDGES))
    node, total = firsts + 24, 0
    for _ in range(8):
        total = total + true[firsts // 25, number[before[node] % 25, node % 25]]
        node = before[node]
    return total


def roads(rows, seed, degree=6):
    """Features (rows, 5), and the edges' true costs (rows, 40)."""
    generator = torch.Generator().manual_seed(seed)
    mix = torch.randint(2, (5, 40), generator=generator).float()
    X = torch.randn(rows, 5, generator=generator)
    noise = torch.rand(rows, 40, generator=generator) + 0.5
    return X, ((X @ mix / 5**0.5 + 3) ** degree + 1) / 3.5**degree * noise


def regret(model, X, costs):
    return (cost_by_torch(model(X), costs).sum() / cost_by_torch(costs, costs).sum() - 1).item()


def main(iterations=300, cost=cost_by_torch):
    X, costs = roads(2000, seed=0)
    torch.manual_seed(0)
    model = nn.Linear(5, 40)
    PSOTrainer(model, cost, seed=0).fit(X[::2], costs[::2], iterations=iterations)
    return regret(model, X[1::2], costs[1::2])


if __name__ == "__main__":
    for cost in (cost_by_torch, cost_by_scipy):
        print(f"Test regret with {cost.__name__}: {main(cost=cost):.1%}")
