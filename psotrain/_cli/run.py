"""What `train`, `minimize` and `control` share: a new or resumed run, from flags to report."""

from collections.abc import Collection
from typing import Any

from psotrain._base import checks as c
from psotrain._cli.config import LIMITS, SETTINGS, Options, gather, only
from psotrain._cli.console import note, to_json
from psotrain._cli.run_folder import CHECKPOINT, HISTORY, RECORD, REPORT, WEIGHTS, RunFolder

_STOPS = {
    *("iterations", "max_evaluations", "max_steps", "max_time"),
    *("target_loss", "patience", "tolerance"),
}


class Run:
    """Without --out, nothing is saved. On --resume, the limits and the `free` options may change.

    Attributes:
        options: From the flags, the config file and the run that is resumed.
        settings, limits: Those of the options that are keywords of the library.
        begun: The record of the run that is resumed, if it got as far as a checkpoint.
    """

    def __init__(
        self, command: str, flags: Options, free: Collection[str] = (), **file_only: c.Check
    ) -> None:
        out, resume, config, self._as_json = map(flags.pop, ("out", "resume", "config", "json"))
        given, self._command = gather(flags, config, **file_only), command
        self.folder = folder = out and RunFolder(out)
        self.begun: dict[str, Any] = {}
        if resume and not out:
            raise ValueError("--resume needs --out, the folder of the run to go on with.")
        if folder and (_holds_a_run(folder, resume) or folder.has(RECORD)):
            record = folder.record(command)
            # A record alone is a run that failed or was killed at its start: it binds nothing.
            self.begun, free = (record, free) if folder.has(CHECKPOINT) else ({}, given)
            given = _resumed(record["options"], given, free) if resume else given
        self.options: Options = {"seed": 0} | given
        self.settings, self.limits = only(self.options, *SETTINGS), only(self.options, *LIMITS)
        self.limits |= {"checkpoint": out / CHECKPOINT, "resume": True} if out else {}
        self.report: dict[str, Any] = {}

    def begin(self, source: str, fingerprint: str, **more: Any) -> None:
        """Write run.json, unless a resumed run began on something with another `fingerprint`."""
        if self.begun and self.begun.get("fingerprint") != fingerprint:
            raise ValueError(
                f"{source} is not what the run in {self.folder.path} began with "
                f"({self.begun['source']}, as it was read then). Give the same again, or choose "
                "another --out."
            )
        if self.folder:
            about = {"command": self._command, "source": source, "fingerprint": fingerprint}
            self.folder.save_record(**about, options=self.options, **more)

    def end(self, result: Any, model: Any = None) -> None:
        """Save the search's result, and report what every command reports."""
        self.report |= {
            "algorithm": result.algorithm,
            "seed": self.options["seed"],
            "iterations": result.iterations,
            "evaluations": result.evaluations,
            "stop_reason": result.stop_reason,
            "seconds": result.history["time"][-1] if result.iterations else 0.0,
        }
        if self.folder:
            self.folder.save_result(result.history, model)

    def add_to_report(self, **more: Any) -> None:
        self.report |= more
        if self.folder:
            self.folder.save_report(self.report)

    def show(self, text: str, has_model: bool = True) -> None:
        """Print the report, as `text` or as JSON, and say where the run is."""
        print(to_json(self.report) if self._as_json else text)
        if self.folder and self.report["stop_reason"] == "interrupted":
            note(f"Saved the best so far in {self.folder.path}. Add --resume to go on.")
        elif self.folder:
            note(f"Saved in {self.folder.path}.")
        elif has_model:
            note("Nothing was saved; --out DIR keeps the model.")


def _holds_a_run(folder: RunFolder, resume: bool) -> bool:
    """Raises if the folder cannot be used, or has results that going on would overwrite."""
    if folder.path.is_file():
        raise ValueError(f"--out must be a folder, and {folder.path} is a file.")
    found = list(filter(folder.has, (CHECKPOINT, WEIGHTS, HISTORY, REPORT)))
    if found and not resume:
        raise ValueError(
            f"{folder.path} already holds a run ({found[0]}). Go on with it with --resume, "
            "or choose another --out."
        )
    if found and CHECKPOINT not in found:
        raise ValueError(f"{folder.path} has no {CHECKPOINT} to resume. Choose another --out.")
    return bool(found)


def _resumed(earlier: Options, given: Options, free: Collection[str]) -> Options:
    """The options of an earlier run, of which only limits and the `free` ones may change."""
    for name, value in given.items():
        if name not in {*LIMITS, *free} and value != earlier.get(name):
            before = f"{name} = {earlier[name]!r}" if name in earlier else f"no {name} given"
            raise ValueError(
                f"the run began with {before}, and cannot go on with {name} = {value!r}. "
                "Leave that out, or choose another --out."
            )
    # A limit that the run has already met would end it again at once.
    dropped = _STOPS if _STOPS & given.keys() else ()
    return {name: value for name, value in earlier.items() if name not in dropped} | given
