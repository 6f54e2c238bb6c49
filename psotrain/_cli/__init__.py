"""The `psotrain` command. Torch and pandas load inside the commands, so that `--help` is quick."""

import io
import sys

import typer

from psotrain._cli.console import reporting_errors
from psotrain._cli.control import control
from psotrain._cli.minimize import minimize
from psotrain._cli.plot import plot
from psotrain._cli.predict import predict
from psotrain._cli.threads import wait_briefly
from psotrain._cli.train import train

app = typer.Typer(
    help="Train neural networks with particle swarms. Try: psotrain train iris",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (train, predict, plot, minimize, control):
    app.command()(reporting_errors(command))


def main() -> None:
    wait_briefly()
    # Labels must come out as they were spelt, whatever the locale.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    app(prog_name="psotrain")
