"""`psotrain minimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from psotrain._base import checks as c
from psotrain._cli import config, flags
from psotrain._cli.console import aligned, check_gif, note, to_json
from psotrain._cli.report import about_run, describe_stop
from psotrain._cli.run_folder import run_folder, say_where
from psotrain._tables.cells import listed

if TYPE_CHECKING:
    from psotrain.functions import Benchmark


def _guesses(value: Any) -> list[list[float]]:
    """A config file has lists, and the flag has text such as 1.5,-2."""
    try:
        return c.points(list(map(float, value.split(","))) if isinstance(value, str) else value)
    except ValueError:
        raise c.Invalid("numbers with commas between them, such as 1.5,-2") from None


OPTIONS: config.Checks = {"dimensions": c.whole(2), "x0": _guesses, "polish": c.flag}


def minimize(
    function: Annotated[
        str,
        typer.Argument(
            metavar="FUNCTION",
            help="bowl, ripple, beale, saddle, sphere, rosenbrock, griewank or schaffer_f6.",
            show_default=False,
        ),
    ],
    dimensions: Annotated[
        int | None, flags.search("For sphere, rosenbrock and griewank. Default: 30.", "N")
    ] = None,
    seed: flags.Seed = None,
    iterations: flags.Iterations = None,
    max_time: flags.MaxTime = None,
    max_evaluations: Annotated[
        int | None, flags.search("Score at most this many points in all.", "N")
    ] = None,
    x0: Annotated[
        str | None, flags.search("A guess to start near, such as 1.5,-2.", "POINT")
    ] = None,
    polish: Annotated[bool | None, flags.search("End with a local search.")] = None,
    method: flags.Method = None,
    particles: flags.Particles = None,
    out: flags.Out = None,
    resume: flags.Resume = False,
    config_file: flags.Config = None,
    gif: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Animate the swarm, in two dimensions.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Fly a swarm over a test function, and compare with its known answer."""
    given = config.gather(locals(), OPTIONS, config_file)

    import psotrain

    with run_folder(out, resume) as folder:
        options = folder.options("minimize", given, resume)
        name = function.lower()
        benchmark = _benchmark(name, options.get("dimensions"))
        if gif:
            _check_animation(gif, benchmark)
        folder.begin("minimize", name, name, options)
        keywords: dict[str, Any] = {"bounds": benchmark.bounds, "integers": benchmark.integers}
        keywords |= config.settings_of(options) | folder.limits(options)
        keywords |= {name: options[name] for name in ("x0", "polish") if name in options}
        result = psotrain.minimize(
            benchmark, dimensions=benchmark.dimensions, record_positions=bool(gif), **keywords
        )
        report = {
            "function": name,
            "loss": result.loss,
            "position": result.position.tolist(),
            "known_loss": benchmark.minimum,
            "known_position": list(benchmark.position),
            "solved": result.loss <= benchmark.target_loss,
            **about_run(result, options["seed"]),
        }
        folder.save_history(result.history)
        folder.save_report(report)
    print(to_json(report) if as_json else _describe(report, benchmark.target_loss))
    if out:
        say_where(out, result.stop_reason)
    if gif:
        from psotrain.plots import animate_swarm

        animate_swarm(result, benchmark, gif, bounds=keywords["bounds"])
        note(f"Wrote {gif}.")


def _benchmark(name: str, dimensions: int | None) -> "Benchmark":
    from psotrain.functions import FUNCTIONS

    benchmark = FUNCTIONS[c.checked("FUNCTION", name, c.one_of(*FUNCTIONS))]
    return benchmark.resized(dimensions) if dimensions else benchmark


def _check_animation(gif: Path, benchmark: "Benchmark") -> None:
    if benchmark.dimensions != 2:
        raise ValueError("--gif draws a plane. Add --dimensions 2.")
    check_gif(gif, "matplotlib", "plot")


def _describe(report: dict[str, Any], target_loss: float) -> str:
    def point(prefix: str) -> str:
        position = listed((f"{x:.5g}" for x in report[prefix + "position"]), most=5)
        return f"{report[prefix + 'loss']:.7g} at ({position})"

    return aligned(
        [
            ["Found", point("")],
            ["Known", point("known_")],
            ["Solved", f"{'yes' if report['solved'] else 'no'} (at most {target_loss:g} counts)"],
            ["Run", describe_stop(report)],
        ]
    )
