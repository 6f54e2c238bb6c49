"""The tasks of examples/, each beside its usual workaround and PolyStep, in equal time.

Name tasks to run only those. psotrain has its defaults. --tune shows how the others' settings do
on held-out training rows.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from examples import shortest_path as paths
from examples.error_rate import error_rate
from examples.mixture_of_experts import Mixture
from examples.numpy_layer import Outside
from examples.quantised import Quantised
from examples.spiking import Spiking
from experiments import iris
from experiments.shared import arguments, datasets, peers
from experiments.shared.datasets import Pair, Split
from experiments.shared.networks import Sign, dense
from experiments.shared.report import print_table
from experiments.shared.timed import Peer, accuracy, default_swarm, trained

TUNING_SEED = 100
RATES = (0.001, 0.003, 0.01, 0.03)


def lent(exact: Tensor, smooth: Tensor) -> Tensor:
    """The value of `exact` with the gradient of `smooth`."""
    return smooth + (exact - smooth).detach()


class Surrogate(Spiking):
    def fire(self, potential: Tensor) -> Tensor:
        return lent(super().fire(potential), torch.sigmoid(4 * (potential - 1)))


class StraightThrough(Quantised):
    def rounded(self) -> Tensor:
        return lent(super().rounded(), self.weight)


def quantised(kind: type[Quantised], bits: int) -> nn.Module:
    return nn.Sequential(kind(784, 64, bits), nn.ReLU(), kind(64, 10, bits))


def spo_plus(predicted: Tensor, true: Tensor) -> Tensor:
    """Elmachtoub and Grigas's convex bound on the regret."""
    best = paths.ROUTES[(true @ paths.ROUTES.T).argmin(1)]
    shifted = 2 * predicted - true
    return ((shifted * best).sum(1) - (shifted @ paths.ROUTES.T).amin(1)).mean()


def roads(rows: int, seed: int) -> Split:
    X, costs = paths.roads(rows + 10_000, seed)
    return Split((X[:rows], costs[:rows]), (X[rows:], costs[rows:]))


def flowers(seed: int) -> Split:
    return Split(*iris.task(seed)[2:])


class Task(NamedTuple):
    seconds: float
    build: Callable[[], nn.Module]
    workaround: str
    #: The network that Adam trains, and the rate that --tune chose for it.
    stand_in: Callable[[], nn.Module]
    rate: float
    #: The place in `peers.POLYSTEPS` that --tune chose.
    polystep: int = 2
    loss: peers.LossFunction = F.cross_entropy
    smooth_loss: peers.LossFunction = F.cross_entropy
    #: From a seed to the data; None for Fashion-MNIST.
    data: Callable[[int], Split] | None = None
    measure: Callable[[nn.Module, Pair], float] = accuracy


def _path(rows: int, cost: peers.LossFunction, rate: float) -> Task:
    linear = partial(nn.Linear, 5, 40)
    task = Task(5, linear, "SPO+", linear, rate, 3, cost, spo_plus, partial(roads, rows))
    return task._replace(measure=lambda model, data: 100 * paths.regret(model, *data))


def _rounded(bits: int, rate: float) -> Task:
    build, stand_in = (partial(quantised, kind, bits) for kind in (Quantised, StraightThrough))
    return Task(5, build, "straight-through", stand_in, rate)


_SIGN, _WIDTHS = partial(dense, (784, 64, 64, 10)), (784, 64, 10)
_SHALLOW, _SMALL = partial(dense, (784, 32, 10)), partial(dense, (4, 8, 3), nn.Tanh)
TASKS = {
    "spiking": Task(20, partial(Spiking, 784), "surrogate", partial(Surrogate, 784), 0.001),
    "sign": Task(
        20, partial(_SIGN, Sign), "straight-through", partial(_SIGN, partial(Sign, True)), 0.001
    ),
    "numpy": Task(5, partial(dense, _WIDTHS, Outside), "torch twin", partial(dense, _WIDTHS), 0.01),
    "experts": Task(5, partial(Mixture, 784), "router left out", partial(Mixture, 784), 0.003),
    "8-bit": _rounded(8, 0.01),
    "2-bit": _rounded(2, 0.003),
    "errors": Task(20, _SHALLOW, "cross-entropy", _SHALLOW, 0.003, loss=error_rate),
    "errors-iris": Task(1, _SMALL, "cross-entropy", _SMALL, 0.003, 0, error_rate, data=flowers),
    "path-1000": _path(1000, paths.cost_by_torch, 0.03),
    "path-5000": _path(5000, paths.cost_by_torch, 0.03),
    "path-scipy": _path(1000, paths.cost_by_scipy, 0.03),
}


def figure(task: Task, model: nn.Module, split: Split) -> float:
    """Always of the real network, whatever stood in for it."""
    real = task.build()
    real.load_state_dict(model.state_dict())
    return task.measure(real, split.test)


def by_adam(task: Task, split: Split, seed: int, share: float = 1.0) -> nn.Module:
    adam = Peer(peers.cosine_adam, (task.rate,), 128)
    return trained(task.stand_in, adam, task.smooth_loss, split.train, share * task.seconds, seed)[
        0
    ]


def by_swarm(task: Task, split: Split, seed: int) -> nn.Module:
    return trained(task.build, default_swarm, task.loss, split.train, task.seconds, seed)[0]


def by_both(task: Task, split: Split, seed: int) -> nn.Module:
    model = task.build()
    model.load_state_dict(by_adam(task, split, seed, 0.5).state_dict())
    default_swarm(model, task.loss, split.train, task.seconds / 2, seed)
    return model


def by_polystep(task: Task, split: Split, seed: int) -> nn.Module:
    def loss(output: Tensor, target: Tensor) -> Tensor:
        return torch.as_tensor(task.loss(output, target)).mean()

    peer = Peer(peers.polystep, peers.POLYSTEPS[task.polystep], 256)
    return trained(task.build, peer, loss, split.train, task.seconds, seed)[0]


def compare(task: Task, load: Callable[[int], Split], seeds: int, peer_seeds: int) -> Iterator[str]:
    # Where the seed draws the data, figures compare only over the same seeds.
    others = seeds if task.data else 1
    counts = {by_swarm: seeds, by_adam: peer_seeds, by_both: others, by_polystep: others}
    for train, count in counts.items():
        found = [figure(task, train(task, load(s), s), load(s)) for s in range(count)]
        each = ", ".join(f"{value:.1f}" for value in found)
        yield f"{statistics.mean(found):.2f} ({each})" if count > 1 else each


def tune(task: Task, split: Split) -> Iterator[list[object]]:
    trials = [(by_adam, rate, task._replace(rate=rate)) for rate in RATES]
    trials += [(by_polystep, n, task._replace(polystep=n)) for n in range(len(peers.POLYSTEPS))]
    for train, setting, trial in trials:
        yield [
            train.__name__,
            setting,
            f"{figure(task, train(trial, split, TUNING_SEED), split):.2f}",
        ]


def main() -> None:
    options = arguments.parse(__doc__, TASKS, tune=True)
    fashion = cache(partial(datasets.fashion, options.fashion))

    def rows() -> Iterator[list[object]]:
        for name in options.tasks:
            task = TASKS[name]._replace(seconds=options.seconds or TASKS[name].seconds)
            load = task.data or (lambda seed: fashion())
            if options.tune:
                # Other data is drawn afresh for each seed, so the tuning seed's is all held out.
                split = load(TUNING_SEED) if task.data else fashion().for_tuning()
                yield from ([name, *row] for row in tune(task, split))
            else:
                yield [
                    name,
                    task.seconds,
                    task.workaround,
                    *compare(task, load, options.seeds, options.peer_seeds),
                ]

    header = [
        "task",
        "seconds",
        "workaround",
        "psotrain",
        "Adam",
        "Adam, then psotrain",
        "PolyStep",
    ]
    print_table(["task", "trainer", "setting", "held out"] if options.tune else header, rows())


if __name__ == "__main__":
    main()
