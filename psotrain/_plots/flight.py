"""Recorded positions over the contours of a function of two variables."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from psotrain._base import checks
from psotrain._base.extras import require
from psotrain._plots.canvas import Run, box_around, drawable, grid, history_of, new_figure
from psotrain._scoring.function import FunctionScorer, array_instead
from psotrain._settings.swarm import Ranges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Function = Callable[[Tensor], Any]
_LEVELS = 16
_MARK = "#d9381e"
_GIF_COLOURS = 64


def plot_path(
    history: Run, function: Function, *, particle: int = 0, bounds: Ranges | None = None
) -> "Figure":
    """Draw one particle's path over the contours of `function`.

    Args:
        history: A `Result` of a run in two dimensions with `record_positions=True`, or its history.
        function: Maps points (n, 2) to values (n,).
        particle: Which particle to follow, from 0.
        bounds: The part of the plane to show; by default all that the swarm visited.

    >>> from psotrain import minimize
    >>> bowl = lambda x: x.square().sum(1)
    >>> result = minimize(bowl, bounds=[(-1, 1)] * 2, iterations=9, record_positions=True, seed=0)
    >>> plot_path(result, bowl, particle=3).axes[0].get_title()
    'particle 3, 9 iterations'
    """
    positions = _recorded(history, "positions")
    if checks.checked("particle", particle, checks.whole(0)) >= positions.shape[1]:
        raise ValueError(f"particle must be at most {positions.shape[1] - 1}; got {particle}")
    figure, axes = _landscape(function, positions, bounds)
    path = drawable(positions[:, particle])
    axes.plot(*path.T, ".-", color=_MARK, linewidth=1, markersize=4)
    axes.plot(*path[0], "o", color="white", markeredgecolor="black", label="start")
    axes.plot(*path[-1], "*", color="gold", markeredgecolor="black", markersize=13, label="end")
    axes.set_title(f"particle {particle}, {len(path)} iterations")
    axes.legend()
    return figure


def animate_swarm(
    history: Run,
    function: Function,
    path: str | os.PathLike[str],
    *,
    bounds: Ranges | None = None,
    frames: int = 100,
    fps: float = 8,
) -> "Figure":
    """Write a GIF of the swarm over the contours of `function`, and return its last frame.

    Each particle's arrow is its velocity: the step that brought it to where it is.

    Args:
        history: A `Result` of a run in two dimensions with `record_positions=True`, or its history.
        function: Maps points (n, 2) to values (n,).
        path: The GIF file to write.
        bounds: The part of the plane to show; by default all that the swarm visited.
        frames: The most frames to write; a longer run is sampled evenly.
        fps: Frames a second.

    >>> import pathlib, tempfile
    >>> from psotrain import minimize
    >>> bowl = lambda x: x.square().sum(1)
    >>> result = minimize(bowl, bounds=[(-1, 1)] * 2, iterations=3, record_positions=True, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     figure = animate_swarm(result, bowl, f"{folder}/swarm.gif")
    ...     pathlib.Path(folder, "swarm.gif").read_bytes()[:3]
    b'GIF'
    """
    path = checks.checked("path", path, checks.path)
    frames = checks.checked("frames", frames, checks.whole(1))
    fps = checks.checked("fps", fps, checks.positive)
    positions, velocities = _recorded(history, "positions"), _recorded(history, "velocities")
    figure, axes = _landscape(function, positions, bounds)
    show = _swarm_painter(axes, drawable(positions), drawable(velocities))
    losses, pictures = history_of(history)["loss"], []
    canvas = require("matplotlib.backends.backend_agg", "plot").FigureCanvasAgg(figure)
    for index in np.linspace(len(losses) - 1, 0, min(frames, len(losses))).round()[::-1]:
        show(int(index))
        axes.set_title(f"iteration {index + 1:.0f}, best {losses[int(index)]:.4g}")
        canvas.draw()
        # The layout of the first frame holds, or the axes would jitter with the title.
        figure.set_layout_engine("none")
        pictures.append(np.array(canvas.buffer_rgba())[..., :3])
    _write_gif(pictures, path, fps)
    return figure


def _swarm_painter(
    axes: "Axes", positions: np.ndarray, velocities: np.ndarray
) -> Callable[[int], None]:
    true_length: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "tip"}
    arrows = axes.quiver(*positions[0].T, *velocities[0].T, width=0.004, alpha=0.6, **true_length)
    x, y = positions[0].T
    dots = axes.scatter(x, y, s=28, color=_MARK, edgecolors="white", linewidths=0.6)

    def show(index: int) -> None:
        dots.set_offsets(positions[index])
        arrows.set_offsets(positions[index])
        arrows.set_UVC(*velocities[index].T)

    return show


def _write_gif(pictures: list[np.ndarray], path: str, fps: float) -> None:
    image = require("PIL.Image", "plot")
    # With one palette and no dithering, a frame stores only the pixels that changed.
    palette = image.fromarray(pictures[0]).quantize(_GIF_COLOURS, image.Quantize.FASTOCTREE)
    first, *rest = (
        image.fromarray(picture).quantize(palette=palette, dither=image.Dither.NONE)
        for picture in pictures
    )
    first.save(path, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0)


def _recorded(history: Run, name: str) -> Tensor:
    """A recorded column as (iterations, particles, 2)."""
    columns = history_of(history)
    if name not in columns:
        raise ValueError(f"history holds no {name}; run with record_positions=True")
    rows = torch.stack([torch.as_tensor(row) for row in columns[name]])
    if rows.shape[-1] != 2:
        raise ValueError(f"history must be of a run in 2 dimensions; got {rows.shape[-1]}")
    return rows


def _landscape(
    function: Function, positions: Tensor, bounds: Ranges | None
) -> tuple["Figure", "Axes"]:
    box = box_around(positions.flatten(0, 1), 0.03) if bounds is None else _checked_box(bounds)
    plane = grid(box, positions)
    scorer = FunctionScorer(checks.checked("function", function, checks.function), True)
    losses = array_instead(lambda: scorer.score(plane.flatten(0, 1)), scorer.use_arrays)
    values = drawable(losses).reshape(plane.shape[:2])
    figure = new_figure(4.8, 4.6)
    axes = figure.subplots()
    # Bands of equal area show the valleys of a function that spans many orders of magnitude.
    known = np.sort(values[np.isfinite(values)])
    rank = np.ma.masked_where(~np.isfinite(values), known.searchsorted(values))
    levels = np.linspace(0, max(1, len(known)), _LEVELS + 1)
    x, y = drawable(plane[..., 0]), drawable(plane[..., 1])
    axes.contourf(x, y, rank, levels=levels, cmap="YlGnBu", vmax=1.35 * levels[-1])
    axes.set(xlim=box[0], ylim=box[1])
    return figure, axes


def _checked_box(bounds: Ranges) -> list[list[float]]:
    pairs = checks.checked("bounds", bounds, checks.ranges(open_ended=False))
    if len(pairs) > 2 or any(low == high for low, high in pairs):
        raise ValueError(f"bounds must be one or two (low, high) pairs, low < high; got {bounds}")
    return [pairs[0], pairs[-1]]
