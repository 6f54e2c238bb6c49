"""Other trainers behind one interface: `step` on a batch, and `settle` the answer in the model."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

LossFunction = Callable[[Tensor, Tensor], Tensor]


class Stepper(NamedTuple):
    step: Callable[[Tensor, Tensor], object]
    settle: Callable[[], object] = lambda: None


def adam(model: nn.Module, loss_fn: LossFunction, lr: float) -> Stepper:
    optimizer = torch.optim.Adam(model.parameters(), lr=lr, fused=True)

    def step(X: Tensor, y: Tensor) -> None:
        optimizer.zero_grad()
        loss_fn(model(X), y).backward()
        optimizer.step()

    return Stepper(step)


def with_closure(optimizer: Any, model: nn.Module, loss_fn: LossFunction) -> Stepper:
    return Stepper(lambda X, y: optimizer.step(lambda: loss_fn(model(X), y)))


def torch_pso(model: nn.Module, loss_fn: LossFunction, particles: int, reach: float) -> Stepper:
    """With the constriction coefficients, which suit it far better than its defaults."""
    from torch_pso import ParticleSwarmOptimizer

    optimizer = ParticleSwarmOptimizer(
        model.parameters(),
        inertial_weight=0.729,
        cognitive_coefficient=1.49445,
        social_coefficient=1.49445,
        num_particles=particles,
        min_param_value=-reach,
        max_param_value=reach,
    )
    return with_closure(optimizer, model, loss_fn)


def _population_loss(
    model: nn.Module, loss_fn: LossFunction
) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """The losses of many weight vectors under vmap, as EvoX's own network problems take them."""
    shapes = {name: parameter.shape for name, parameter in model.named_parameters()}
    sizes = [shape.numel() for shape in shapes.values()]

    def one(vector: Tensor, X: Tensor, y: Tensor) -> Tensor:
        parts = zip(shapes.items(), vector.split(sizes), strict=True)
        weights = {name: part.view(shape) for (name, shape), part in parts}
        return loss_fn(torch.func.functional_call(model, weights, (X,)), y)

    return torch.vmap(one, in_dims=(0, None, None))


def evox(
    model: nn.Module, loss_fn: LossFunction, particles: int, reach: float, compiled: bool = False
) -> Stepper:
    import evox

    losses = _population_loss(model, loss_fn)

    class Problem(evox.core.Problem):
        def evaluate(self, population: Tensor) -> Tensor:
            return losses(population, *self.batch)

    limit = torch.full_like(parameters_to_vector(model.parameters()), reach)
    problem = Problem()
    problem.batch = None
    workflow = evox.workflows.StdWorkflow(evox.algorithms.PSO(particles, -limit, limit), problem)
    advance = evox.core.compile(workflow.step, dynamic=False) if compiled else workflow.step

    @torch.no_grad()
    def step(X: Tensor, y: Tensor) -> None:
        begun = problem.batch is not None
        problem.__dict__["batch"] = X, y
        advance() if begun else workflow.init_step()

    return Stepper(step, lambda: _put(workflow.algorithm.global_best_location, model))


def pgpe_searcher(
    sense: str, fitness: Any, start: Tensor, population: int, radius: float, seed: int | None = None
) -> Any:
    """EvoTorch's PGPE with ClipUp, whose step follows from the radius as its authors advise."""
    import evotorch
    from evotorch.algorithms import PGPE

    logging.getLogger("evotorch").setLevel(logging.WARNING)
    return PGPE(
        evotorch.Problem(sense, fitness, solution_length=len(start), vectorized=True, seed=seed),
        popsize=population,
        center_init=start,
        radius_init=radius,
        center_learning_rate=radius / 30,
        stdev_learning_rate=0.1,
        optimizer_config={"max_speed": radius / 15},
    )


def pgpe(model: nn.Module, loss_fn: LossFunction, particles: int, spread: float) -> Stepper:
    losses, batch = _population_loss(model, loss_fn), []
    start = parameters_to_vector(model.parameters()).detach()
    radius = spread * len(start) ** 0.5
    searcher = pgpe_searcher("min", lambda each: losses(each, *batch), start, particles, radius)

    @torch.no_grad()
    def step(X: Tensor, y: Tensor) -> None:
        batch[:] = X, y
        searcher.step()

    return Stepper(step, lambda: _put(searcher.status["center"], model))


def _put(vector: Tensor, model: nn.Module) -> None:
    vector_to_parameters(torch.tensor(vector.tolist()), model.parameters())
