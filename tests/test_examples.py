"""Each task without a gradient in examples/ learns, in a brief run."""

import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parent.parent / "examples"
DIGITS = ["error_rate", "mixture_of_experts", "numpy_layer", "quantised", "sign_units", "spiking"]


@pytest.mark.parametrize("name", DIGITS)
def test_a_classifier_learns_the_digits(name):
    assert runpy.run_path(EXAMPLES / f"{name}.py")["main"](iterations=25) > 0.75


def test_routes_are_learnt_with_either_solver():
    example = runpy.run_path(EXAMPLES / "shortest_path.py")
    solvers = example["cost_by_torch"], example["cost_by_scipy"]
    _, costs = example["roads"](50, seed=1)
    predicted = torch.randn(50, 40, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(*(torch.as_tensor(solve(predicted, costs)) for solve in solvers))
    assert all(example["main"](iterations=80, cost=solve) < 0.3 for solve in solvers)
