"""Reports as text. `--json` prints the same dictionary whole."""

import math
from itertools import groupby
from typing import Any

from psotrain._cli.console import aligned, note
from psotrain._cli.network import Network
from psotrain._tables.cells import counted

_STOPS = {
    "iterations": "reached its limit of iterations",
    "max_evaluations": "reached its limit of evaluations",
    "max_steps": "reached its limit of steps",
    "max_time": "ran out of time",
    "target_loss": "reached its target",
    "patience": "stopped gaining",
    "interrupted": "was interrupted",
}
_FIGURES = {
    "train_loss": ("train loss", ".4f"),
    "train_accuracy": ("train accuracy", ".1%"),
    "train_r2": ("train R2", ".3f"),
    "test_loss": ("test loss", ".4f"),
    "test_accuracy": ("test accuracy", ".1%"),
    "test_r2": ("test R2", ".3f"),
    "test_rmse": ("test RMSE", ".4g"),
    "seconds": ("seconds", ".1f"),
}
_GUESSES = {"classification": "the commonest class", "regression": "the mean"}
_LONGEST_NAME = 30


def describe_data(report: dict[str, Any]) -> str:
    """What was done with the rows and with each column. Shown before training starts."""
    rows = ", ".join(f"{count:,} {part}" for part, count in report["rows"].items() if count)
    columns = []
    for description, group in groupby(report["columns"], key=report["columns"].get):
        names = [_shortened(name) for name in group]
        spans = [f"{names[0]} ... {names[-1]}"] if len(names) > 4 else names
        count = f" ({len(names)} columns)" if len(names) > 4 else ""
        columns += [[f"  {span}", description + count] for span in spans]
    return "\n".join([f"{report['data']}: rows {rows}", aligned(columns), *report["notes"], ""])


def _shortened(name: str) -> str:
    name = name if name.isprintable() else repr(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def describe(report: dict[str, Any]) -> str:
    """The run and its figures, beside Adam's."""
    run = [["Network", str(Network(**report["network"]))], ["Run", describe_stop(report)]]
    trainers = {report["algorithm"]: report} | ({"Adam": report["adam"]} if report["adam"] else {})
    trainers[f"always {_GUESSES[report['task']]}"] = report["guess"] | {"seconds": 0.0}
    shown = {
        key: form for key, form in _FIGURES.items() if not math.isnan(report.get(key, math.nan))
    }
    table = [["", *(title for title, _ in shown.values())]]
    for name, figures in trainers.items():
        table.append([name, *(format(figures[key], form) for key, (_, form) in shown.items())])
    return f"{aligned(run)}\n\n{aligned(table, figures=True)}"


def warn_if_no_better(report: dict[str, Any]) -> None:
    """Say so if the model does not beat a constant guess, on the test rows if there are any."""
    part = "test" if report["rows"]["test"] else "train"
    by_class = report["task"] == "classification"
    key, sign = (f"{part}_accuracy", 1) if by_class else (f"{part}_rmse", -1)
    if sign * report[key] <= sign * report["guess"][key]:
        note(
            f"Warning: on the {part} rows the model is no better than always guessing "
            f"{_GUESSES[report['task']]}. Try more iterations, more rows or other columns."
        )


def describe_stop(report: dict[str, Any]) -> str:
    counts = ", ".join(counted(report[f"{noun}s"], noun) for noun in ("iteration", "evaluation"))
    return f"{report['algorithm']}, {counts}; {_STOPS[report['stop_reason']]}"
