"""The classes that a model gives to the points of a plane."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from psotrain._plots.canvas import box_around, drawable, grid, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_decision_regions(
    model: Callable[[Tensor], Tensor], X: Any, y: Any, *, threshold: float = 0.0
) -> "Figure":
    """Colour a plane by the class that `model` predicts, and draw the data on top.

    Args:
        model: A module or function from points (n, 2) to a score for each class, or to one score.
        X: The points, (n, 2).
        y: Their classes as numbers from 0, (n,) or (n, 1).
        threshold: A single score above this means class 1. Use 0.5 for a probability.

    >>> X, y = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
    >>> figure = plot_decision_regions(torch.nn.Linear(2, 2), X, y)
    >>> [text.get_text() for text in figure.legends[0].get_texts()]
    ['class 0', 'class 1']
    """
    points, labels = _checked_data(X, y)
    weights = model.parameters() if isinstance(model, nn.Module) else iter(())
    plane = grid(box_around(points, 0.15), next(weights, torch.empty(0)))
    scores = _score(model, plane.flatten(0, 1)).reshape(*plane.shape[:2], -1)
    predicted = scores.argmax(-1) if scores.shape[-1] > 1 else scores[..., 0] > threshold
    figure = new_figure(5.4, 4.2)
    axes = figure.subplots()
    for label in predicted.long().unique().tolist():
        layers = drawable(plane[..., 0]), drawable(plane[..., 1]), drawable(predicted == label)
        axes.contourf(*layers, levels=[0.5, 1.5], colors=[f"C{label}"], alpha=0.25)
    for label in np.unique(labels):
        own = drawable(points)[labels == label]
        axes.scatter(*own.T, color=f"C{label}", edgecolors="white", label=f"class {label}")
    axes.set(xlabel="input 0", ylabel="input 1")
    figure.legend(loc="outside right upper")
    return figure


def _checked_data(X: Any, y: Any) -> tuple[Tensor, np.ndarray]:
    points, labels = (drawable(a) if isinstance(a, Tensor) else np.array(a) for a in (X, y))
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"X must have shape (n, 2) to be drawn in a plane; got {points.shape}")
    if labels.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(f"y must have shape ({len(points)},); got {labels.shape}")
    labels = labels.ravel()
    if labels.dtype.kind not in "biuf" or (labels < 0).any() or (labels != labels // 1).any():
        raise ValueError(f"y must hold class numbers from 0; got {labels[:5].tolist()}")
    return torch.from_numpy(points.astype(float)), labels.astype(int)


def _score(model: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    modules = list(model.modules()) if isinstance(model, nn.Module) else []
    training = [module for module in modules if module.training]
    try:
        for module in training:
            module.training = False
        with torch.no_grad():
            return torch.as_tensor(model(points))
    finally:
        for module in training:
            module.training = True
