"""What all plots share: a figure outside pyplot, a grid of points and a run's history."""

import functools
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from psotrain._base.extras import require
from psotrain._run.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Run = Result | Mapping[str, Sequence[Any]]
_GRID_STEPS = 200


def new_figure(width: float, height: float) -> "Figure":
    """A figure of this size in inches, which pyplot does not know of."""
    require("matplotlib", "plot")
    figure = require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")
    # A notebook learns to show figures only once pyplot has been used.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def history_of(history: Run) -> Mapping[str, Sequence[Any]]:
    columns = history.history if isinstance(history, Result) else history
    if not isinstance(columns, Mapping) or "loss" not in columns:
        raise TypeError(
            "history must be one Result, or its history dict with a 'loss' entry; "
            f"got {repr(history)[:80]}"
        )
    if not len(columns["loss"]):
        raise ValueError("history is empty; a run needs at least one iteration to be plotted")
    return columns


def box_around(points: Tensor, margin: float) -> list[list[float]]:
    """The (low, high) of each column of `points`, widened by a share of its span."""
    low, high = points.double().aminmax(dim=0)
    room = margin * torch.where(high > low, high - low, 1.0)
    return torch.stack([low - room, high + room], 1).tolist()


def grid(box: Sequence[Sequence[float]], like: Tensor) -> Tensor:
    """Even points of a plane, (steps, steps, 2), in the dtype and on the device of `like`."""
    ticks = [torch.linspace(low, high, _GRID_STEPS, dtype=torch.float64) for low, high in box]
    return torch.stack(torch.meshgrid(*ticks, indexing="xy"), -1).to(like)


def drawable(values: Tensor) -> Any:
    return values.detach().cpu().double().numpy()
