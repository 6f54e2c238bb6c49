"""The test functions, against values worked by hand."""

import math

import pytest
import torch

from psotrain.functions import FUNCTIONS


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("bowl", [3, 4], 28),
        ("ripple", [0, 0], 9.8596 + 7.3984 + math.sin(1.41) - math.sin(1.73)),
        ("beale", [1, 2], 2.5**2 + 5.25**2 + 9.625**2),
        ("saddle", [2, 3], -5),
        ("sphere", [1, 2, 3], 14),
        ("rosenbrock", [0, 2, 1], 400 + 1 + 900 + 1),
        ("griewank", [0, math.pi * math.sqrt(2)], 2 + math.pi**2 / 2000),
        ("schaffer_f6", [3, 4], 0.5 + (math.sin(5) ** 2 - 0.5) / 1.025**2),
    ],
)
def test_a_value_worked_by_hand(name, point, value):
    assert FUNCTIONS[name].resized(len(point))(point).item() == pytest.approx(value)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_nothing_near_or_far_is_below_the_known_answer(name):
    function = FUNCTIONS[name]
    answer = torch.tensor(function.position, dtype=torch.float64)
    assert function(answer).item() == pytest.approx(function.minimum, abs=1e-6)
    low, high = torch.tensor(function.bounds).T
    noise = torch.randn(3, 2000, len(answer), generator=torch.Generator().manual_seed(0))
    points = answer + noise * (high - low) * torch.tensor([1e-4, 1e-2, 0.5])[:, None, None]
    assert function(points.clamp(low, high)).min() >= function.minimum - 1e-6


def test_the_false_minima_of_f6_do_not_meet_its_target():
    f6 = FUNCTIONS["schaffer_f6"]
    ring = f6(torch.tensor([[radius / 1000, 0] for radius in range(3000, 3300)])).min()
    assert f6.target_loss < ring.item() == pytest.approx(0.009716, abs=1e-6)


def test_shifts_move_the_answer_and_add_up():
    moved = FUNCTIONS["rosenbrock"].resized(2).shifted(3).shifted([1, -2])
    assert (moved.position, moved.bounds) == ((5, 2), ((-30, 30), (-30, 30)))
    assert moved([[5, 2], [4, 1]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: FUNCTIONS["bowl"]([1, 2, 3]), r"shape \(n, 2\)"),
        (lambda: FUNCTIONS["beale"].resized(3), "must be 2"),
        (lambda: FUNCTIONS["beale"].shifted(2), "inside the bounds"),
        (lambda: FUNCTIONS["beale"].shifted([1, 1, 1]), "a list of 2"),
        (lambda: FUNCTIONS["saddle"].shifted(1), "lies on its bounds"),
        (lambda: FUNCTIONS["sphere"].shifted(1).resized(2), "resized before shifted"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()
