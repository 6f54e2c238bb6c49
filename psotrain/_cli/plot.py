"""`psotrain plot`."""

from pathlib import Path
from typing import Annotated

import typer

from psotrain._cli import flags
from psotrain._cli.run_folder import RunFolder


def plot(
    folder: flags.Folder,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .png, .svg or .pdf file. Default: DIR/history.png."),
    ] = None,
) -> None:
    """Draw the loss and the swarm's diversity over a saved run."""
    run = RunFolder(folder)
    source = run.record()["source"]
    history = run.history()
    if "loss" not in history:
        raise ValueError(f"the run in {folder} has no iterations to draw.")

    from psotrain.plots import plot_history

    figure = plot_history(history)
    figure.suptitle(Path(source).name, parse_math=False)
    path = out or folder / "history.png"
    figure.savefig(path, format=path.suffix[1:] or "png", dpi=150)
    print(path)
