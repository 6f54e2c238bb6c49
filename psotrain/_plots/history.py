"""Loss and diversity over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from psotrain._plots.canvas import Run, history_of, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS = {"loss": ("loss", "validation_loss"), "swarm diversity": ("diversity",)}
#: Values that span this factor get a logarithmic axis.
_WIDE = 30


def plot_history(history: Run) -> "Figure":
    """Draw the loss, the validation loss if there is one, and the swarm's diversity.

    Args:
        history: A `Result`, or its `history`.

    >>> from psotrain import minimize
    >>> result = minimize(lambda x: x.square().sum(1), bounds=[(-1, 1)] * 2, iterations=20, seed=0)
    >>> [axes.get_ylabel() for axes in plot_history(result).axes]
    ['loss', 'swarm diversity']
    """
    columns = history_of(history)
    panels = {label: names for label, names in _PANELS.items() if names[0] in columns}
    figure = new_figure(6.4, 1.2 + 1.9 * len(panels))
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, names) in zip(rows, panels.items(), strict=True):
        _draw_curves(axes, {name: columns[name] for name in names if name in columns})
        axes.set_ylabel(label)
    rows[-1].set_xlabel("iteration")
    rows[-1].locator_params(axis="x", integer=True)
    return figure


def _draw_curves(axes: "Axes", columns: Mapping[str, Sequence[Any]]) -> None:
    curves = {name: np.array(column, dtype=float) for name, column in columns.items()}
    for name, curve in curves.items():
        known = np.isfinite(curve).nonzero()[0]
        marker = "o" if len(known) == 1 else None
        axes.plot(known + 1, curve[known], marker=marker, label=name.replace("_", " "))
    values = np.concatenate([line.get_ydata() for line in axes.lines])
    above = values[values > 0]
    if len(above) and values.min() >= 0 and above.max() > _WIDE * above.min():
        axes.set_yscale("log")
    if len(curves) > 1:
        axes.legend()
    axes.grid(alpha=0.3)
