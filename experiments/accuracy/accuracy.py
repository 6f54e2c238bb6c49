"""Test accuracy in equal time, beside Adam and gradient-free peers. Run it with nothing else on.

Name tasks to run only those. Our two methods have their defaults. Any other has the setting that
did best under --tune, which holds out a sixth of the training rows and never sees the test rows.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from sklearn.metrics import r2_score
from torch import Tensor, nn
from torch.nn import functional as F

from experiments.shared import arguments, datasets, peers
from experiments.shared.datasets import Pair, Split
from experiments.shared.memory import megabytes
from experiments.shared.networks import Sign, convolutional, dense
from experiments.shared.report import new_figure, print_table, save_figure
from experiments.shared.timed import Peer, fit_with_trail

TUNING_SEED = 100
Curve = list[tuple[float, float]]


def straight_through(model: nn.Module, loss_fn: peers.LossFunction, lr: float) -> peers.Stepper:
    for module in model.modules():
        if isinstance(module, Sign):
            module.straight_through = True
    return peers.cosine_adam(model, loss_fn, lr)


def _grid(build: Any, settings: list[tuple[float, ...]], batches: list[int]) -> list[Peer]:
    return [Peer(build, setting, rows) for setting in settings for rows in batches]


OURS = {
    "node perturbation": partial(fit_with_trail, method="perturbation"),
    "cooperative swarm": partial(fit_with_trail, split="units"),
}
_RATES = [(3e-4,), (1e-3,), (3e-3,), (1e-2,)]
#: What --tune tries: a learning rate, or else the particles and the width of their start.
GRIDS = {
    "Adam": _grid(peers.cosine_adam, _RATES, [128]),
    "Adam, straight-through": _grid(straight_through, _RATES, [128]),
    "torch-pso": _grid(peers.torch_pso, [(50, 0.1), (50, 0.5)], [512, 2048]),
    "EvoX PSO": _grid(peers.evox, [(100, 0.1), (100, 0.5)], [512, 2048]),
    "EvoTorch PGPE": _grid(peers.pgpe, [(100, 0.01), (100, 0.03), (100, 0.1)], [128, 512]),
}


class Task(NamedTuple):
    title: str
    data: str
    network: Callable[[], nn.Module]
    seconds: float
    #: For each peer, the place in its grid that --tune chose.
    peers: dict[str, int]


def _all(*places: int) -> dict[str, int]:
    return dict(zip(["Adam", "torch-pso", "EvoX PSO", "EvoTorch PGPE"], places, strict=True))


TASKS = {
    "digits": Task("digits, 64-32-10", "digits", partial(dense, (64, 32, 10)), 5, _all(3, 3, 3, 5)),
    "fashion": Task(
        "Fashion-MNIST, 784-32-10", "fashion", partial(dense, (784, 32, 10)), 20, _all(0, 0, 3, 3)
    ),
    "sign": Task(
        "digits, 64-32-10, sign units",
        "digits",
        partial(dense, (64, 32, 10), Sign),
        5,
        {"Adam": 1, "Adam, straight-through": 3},
    ),
    "convolution": Task("digits, convolutional", "digits", convolutional, 10, {"Adam": 2}),
    "friedman": Task(
        "Friedman 1, 10-32-1", "friedman", partial(dense, (10, 32, 1)), 5, {"Adam": 3}
    ),
}


@torch.no_grad()
def quality(model: nn.Module, weights: Tensor, data: Pair) -> float:
    """R^2 for a regression, and else the accuracy in percent."""
    nn.utils.vector_to_parameters(weights, model.parameters())
    output, y = model(data[0]), data[1]
    if y.is_floating_point():
        return float(r2_score(y, output))
    return 100 * float((output.argmax(1) == y).double().mean())


def curve(task: Task, trainer: Callable[..., Any], split: Split, seed: int) -> Curve:
    torch.manual_seed(seed)
    model = task.network()
    loss_fn = F.mse_loss if split.train[1].is_floating_point() else F.cross_entropy
    trail = trainer(model, loss_fn, split.train, task.seconds, seed)
    return [(spent, quality(model, weights, split.test)) for spent, weights in trail]


def tune(task: Task, split: Split) -> Iterator[list[object]]:
    for name in task.peers:
        for place, peer in enumerate(GRIDS[name]):
            yield [name, place, peer, f"{curve(task, peer, split, TUNING_SEED)[-1][1]:.3f}"]


def compare(
    task: Task, load: Callable[[int], Split], options: Any, axes: Any
) -> Iterator[list[str]]:
    trainers = OURS | {name: GRIDS[name][at] for name, at in task.peers.items()}
    digits = 3 if task.data == "friedman" else 1
    for name, trainer in trainers.items():
        seeds = options.seeds if name in OURS else options.peer_seeds
        if not (curves := [curve(task, trainer, load(seed), seed) for seed in range(seeds)]):
            continue
        colour = f"C{[*OURS, *GRIDS].index(name)}"
        for seed, points in enumerate(curves):
            axes.plot(*zip(*points, strict=True), colour, lw=1.2, label=None if seed else name)
        finals = [points[-1][1] for points in curves]
        # What stopping at the right moment would have given; it looks at the test rows.
        peak = statistics.mean(max(value for _, value in points) for points in curves)
        each = ", ".join(f"{value:.{digits}f}" for value in finals)
        yield [name, f"{statistics.mean(finals):.{digits}f}", each, f"{peak:.{digits}f}"]
    measure = "test R²" if task.data == "friedman" else "test accuracy (%)"
    axes.set(title=task.title, xlabel="seconds", ylabel=measure, xscale="log")
    axes.legend(fontsize=8, loc="lower right")


def main() -> None:
    options = arguments.parse(__doc__, TASKS, tune=True)
    fashion = cache(partial(datasets.fashion, options.fashion))
    loaders = {"digits": datasets.digits, "friedman": datasets.friedman}
    for name in options.tasks:
        task = TASKS[name]._replace(seconds=options.seconds or TASKS[name].seconds)
        load, title = loaders.get(task.data, lambda _: fashion()), f"{task.title}, {task.seconds} s"
        if options.tune:
            rows = tune(task, load(TUNING_SEED).for_tuning())
            print_table(["trainer", "place", "setting", "held out"], rows, title)
            continue
        figure = new_figure(6, 4)
        rows = compare(task, load, options, figure.subplots())
        print_table(["trainer", "mean", "each seed", "mean of peaks"], rows, title)
        save_figure(figure, f"accuracy_{name}")
        print(f"Peak memory so far, with the data: {megabytes():,.0f} MB\n")


if __name__ == "__main__":
    main()
